//! Requests to the hub.

use std::{error::Error, time::Duration};

use ureq::{OrAnyStatus, Response};
use url::Url;

use super::{
    hash::ContentHash,
    proxy::proxy_for,
    response::{commit, expect_commit, origin, refusal, whole_size},
    retry::Failure,
    settings,
};

const COMMIT: &str = "X-Repo-Commit";
/// These two describe a file that the hub redirects to.
const LINKED_ETAG: &str = "X-Linked-Etag";
const LINKED_SIZE: &str = "X-Linked-Size";
const MOST_REDIRECTS: usize = 10;

pub(super) struct Client {
    endpoint: Url,
    token: Option<String>,
    head_timeout: Duration,
    get_timeout: Duration,
}

/// What the hub says when it is asked about a file.
pub(super) enum Lookup {
    Found(Metadata),
    /// A mirror may not say which commit lacks the file.
    NoFile {
        commit: Option<String>,
    },
    NoRevision,
}

pub(super) struct Metadata {
    pub commit: String,
    pub hash: Option<ContentHash>,
    pub size: Option<u64>,
}

/// A request's last response, and the redirects that led to it.
struct Answer {
    redirects: Vec<Response>,
    last: Response,
}

impl Answer {
    /// The first value of a header along the redirects, since the storage behind a redirect knows
    /// less than the hub.
    fn header(&self, name: &str) -> Option<&str> {
        self.redirects.iter().chain([&self.last]).find_map(|response| response.header(name))
    }
}

impl Client {
    pub fn from_environment() -> Result<Self, String> {
        Ok(Self {
            endpoint: settings::endpoint()?,
            token: settings::token()?,
            head_timeout: settings::timeout("HF_HUB_ETAG_TIMEOUT")?,
            get_timeout: settings::timeout("HF_HUB_DOWNLOAD_TIMEOUT")?,
        })
    }

    pub fn url(&self, repository: &str, revision: &str, file: &str) -> Url {
        let mut url = self.endpoint.clone();
        let mut path = url.path_segments_mut().expect("an HTTP address has a path");
        // The revision is one segment, with its slashes escaped.
        path.pop_if_empty().extend(repository.split('/')).extend(["resolve", revision]);
        path.extend(file.split('/'));
        drop(path);
        url
    }

    /// Asks with HEAD, as some mirrors describe a file in no other answer.
    pub fn look_up(&self, url: &Url) -> Result<Lookup, Failure> {
        let answer = self.follow("HEAD", url, 0)?;
        let last = &answer.last;
        match (last.status(), last.header("X-Error-Code")) {
            (404, Some("RevisionNotFound")) => return Ok(Lookup::NoRevision),
            (404, Some("EntryNotFound") | None) => {
                return Ok(Lookup::NoFile { commit: commit(last.header(COMMIT))? });
            }
            (400.., _) => return Err(refusal(last)),
            _ => {}
        }
        let commit = commit(answer.header(COMMIT))?;
        let commit = commit.ok_or_else(|| format!("{} names no commit", origin(url)))?;
        // The ETag of a redirect is of its own body, and that of a storage is a hash of its own.
        let own_etag = last.header("ETag").filter(|_| last.status() < 300 && last.has(COMMIT));
        let etag = answer.header(LINKED_ETAG).or(own_etag).unwrap_or_default();
        let hash = ContentHash::parse(etag.trim_start_matches("W/").trim_matches('"'));
        let linked_size = answer.header(LINKED_SIZE).and_then(|size| size.parse().ok());
        Ok(Lookup::Found(Metadata { commit, hash, size: linked_size.or(whole_size(last)) }))
    }

    /// Asks for the bytes from `start` on. The status is 200, 206 or 416.
    pub fn get(&self, url: &Url, commit: &str, start: u64) -> Result<Response, Failure> {
        let answer = self.follow("GET", url, start)?;
        if ![200, 206, 416].contains(&answer.last.status()) {
            return Err(refusal(&answer.last));
        }
        expect_commit(commit, answer.header(COMMIT).unwrap_or(commit))?;
        Ok(answer.last)
    }

    /// Follows redirects itself, so that each hop gets its own decision on the token and the proxy.
    fn follow(&self, method: &str, url: &Url, start: u64) -> Result<Answer, Failure> {
        let (mut url, mut redirects) = (url.clone(), Vec::new());
        while redirects.len() <= MOST_REDIRECTS {
            let last = self.send(method, &url, start)?;
            let location = last.header("Location").filter(|_| (300..400).contains(&last.status()));
            let Some(location) = location else { return Ok(Answer { redirects, last }) };
            let next = url.join(location).ok().filter(settings::is_http);
            let next =
                next.ok_or_else(|| format!("{} redirects to a bad address", origin(&url)))?;
            // The hub has said all that it knows, and a storage's address may be signed for GET.
            let is_storage = last.has(LINKED_SIZE) || next.origin() != url.origin();
            if method == "HEAD" && last.has(COMMIT) && is_storage {
                return Ok(Answer { redirects, last });
            }
            redirects.push(last);
            url = next;
        }
        Err(format!("there are more than {MOST_REDIRECTS} redirects").into())
    }

    /// The access token, if `url` has the hub's own scheme, host and port.
    fn token_for(&self, url: &Url) -> Option<&str> {
        self.token.as_deref().filter(|_| url.origin() == self.endpoint.origin())
    }

    fn send(&self, method: &str, url: &Url, start: u64) -> Result<Response, Failure> {
        let timeout = if method == "HEAD" { self.head_timeout } else { self.get_timeout };
        let mut agent = ureq::builder()
            .redirects(0)
            .try_proxy_from_env(false)
            .user_agent(concat!("burn-static/", env!("CARGO_PKG_VERSION")))
            .timeout_connect(timeout)
            .timeout_read(timeout)
            .timeout_write(timeout);
        let mut route = origin(url);
        if let Some(proxy) = proxy_for(url)? {
            agent = agent.proxy(proxy);
            route += " through the proxy";
        }
        // Sizes and ranges would otherwise be those of the compressed bytes.
        let mut request = agent.build().request_url(method, url).set("Accept-Encoding", "identity");
        if let Some(token) = self.token_for(url) {
            request = request.set("Authorization", &format!("Bearer {token}"));
        }
        if start > 0 {
            request = request.set("Range", &format!("bytes={start}-"));
        }
        request.call().or_any_status().map_err(|error| {
            let cause =
                error.source().map_or_else(|| error.kind().to_string(), |it| it.to_string());
            Failure::transient(format!("cannot reach {route}: {cause}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A mock cannot speak TLS, so a change of scheme is tested here.
    #[test]
    fn the_token_is_for_the_hubs_origin_only() {
        let client = Client {
            endpoint: "https://hub.test".parse().unwrap(),
            token: Some("made-up".into()),
            head_timeout: Duration::ZERO,
            get_timeout: Duration::ZERO,
        };
        let gets_token = |url: &str| client.token_for(&url.parse().unwrap()).is_some();
        assert!(gets_token("https://HUB.test:443/file"));
        for url in ["http://hub.test", "http://hub.test:443", "https://cdn.hub.test"] {
            assert!(!gets_token(url), "{url}");
        }
    }
}
