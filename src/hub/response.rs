//! What a response's status and headers mean.

use std::time::Duration;

use ureq::Response;
use url::Url;

use super::{cache::is_word, retry::Failure};
use crate::table::excerpt;

/// The scheme, host and port of `url`, for messages. The rest of an address may hold a password or
/// a signature.
pub(super) fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}

/// Checks the commit in a header, since it becomes the name of a folder.
pub(super) fn commit(header: Option<&str>) -> Result<Option<String>, String> {
    match header {
        Some(text) if !is_word(text) => Err(format!("the server's {} is no commit", excerpt(text))),
        _ => Ok(header.map(String::from)),
    }
}

pub(super) fn expect_commit(wanted: &str, got: &str) -> Result<(), String> {
    if wanted == got {
        return Ok(());
    }
    Err(format!("the server gave commit {}, and the other files are of {wanted}", excerpt(got)))
}

/// The size of the file that a response holds, or holds a part of.
pub(super) fn whole_size(response: &Response) -> Option<u64> {
    match response.status() {
        200 => response.header("Content-Length")?.parse().ok(),
        206 => response.header("Content-Range")?.rsplit_once('/')?.1.parse().ok(),
        _ => None,
    }
}

/// Where in the file a response's body starts.
pub(super) fn first_byte(response: &Response) -> Option<u64> {
    match response.status() {
        200 => Some(0),
        206 => {
            let range = response.header("Content-Range")?.strip_prefix("bytes ")?;
            range.split_once('-')?.0.parse().ok()
        }
        _ => None,
    }
}

pub(super) fn refusal(response: &Response) -> Failure {
    let status = response.status();
    let server = Url::parse(response.get_url()).map(|url| origin(&url)).unwrap_or_default();
    let mut cause = format!("{server} answers with status {status}");
    match (status, response.header("X-Error-Code")) {
        (408 | 429 | 500 | 502..=504, _) => {
            return Failure::Transient { cause, pause: asked_pause(response) };
        }
        (_, Some("GatedRepo")) => {
            cause += ": the model is gated: accept its terms on the hub, and set HF_TOKEN";
        }
        (401 | 403, _) | (_, Some("RepoNotFound")) => {
            cause += ": there is no such model, or it is private and needs HF_TOKEN";
        }
        _ => {}
    }
    if let Some(message) = response.header("X-Error-Message") {
        cause += &format!(" ({})", excerpt(message));
    }
    Failure::Fatal(cause)
}

/// From `Retry-After: 55`, or the hub's `RateLimit: "resolvers";r=0;t=55` when no request is left.
fn asked_pause(response: &Response) -> Option<Duration> {
    let limit = response.header("RateLimit").unwrap_or_default();
    let field = |name: &str| limit.split(';').find_map(|field| field.trim().strip_prefix(name));
    let reset = field("t=").filter(|_| field("r=") == Some("0"));
    let seconds = reset.or(response.header("Retry-After"))?;
    seconds.parse().ok().map(Duration::from_secs)
}
