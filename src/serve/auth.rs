//! The bearer tokens, and the names that a server without one answers to.

use std::{fmt, net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header, uri::Authority},
    middleware::Next,
    response::Response,
};
use subtle::ConstantTimeEq;

use super::{app::App, error::Refusal, server::Settings};

/// Kept as a hash, so that the time of a comparison does not even tell the token's length.
#[derive(PartialEq)]
pub(super) struct Token {
    hash: [u8; blake3::OUT_LEN],
    fits_a_header: bool,
}

impl Token {
    pub fn new(token: &str) -> Self {
        let fits_a_header = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        Self { hash: blake3::hash(token.as_bytes()).into(), fits_a_header }
    }

    pub fn fits_a_header(&self) -> bool {
        self.fits_a_header
    }

    fn is_in(&self, headers: &HeaderMap) -> bool {
        let credentials = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        credentials.and_then(|value| value.split_once(' ')).is_some_and(|(scheme, token)| {
            let hash = blake3::hash(token.trim().as_bytes());
            scheme.eq_ignore_ascii_case("bearer") && bool::from(hash.as_bytes().ct_eq(&self.hash))
        })
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

fn has(token: &Option<Token>, request: &Request) -> bool {
    token.as_ref().is_some_and(|token| token.is_in(request.headers()))
}

fn unauthorised() -> Refusal {
    Refusal::new(StatusCode::UNAUTHORIZED, "the bearer token is missing or wrong")
}

/// Asks for either token, if the server has one for queries.
pub(super) async fn require_token(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let Settings { token, admin_token, .. } = &app.settings;
    if token.is_some() && !has(token, &request) && !has(admin_token, &request) {
        return Err(unauthorised());
    }
    Ok(next.run(request).await)
}

/// Refuses everybody if the server has no admin token.
pub(super) async fn require_admin(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let Settings { token, admin_token, .. } = &app.settings;
    let reason = if has(admin_token, &request) {
        return Ok(next.run(request).await);
    } else if admin_token.is_none() {
        "the admin routes are off, because the server was started without an admin token \
         (BURN_STATIC_ADMIN_TOKEN)"
    } else if has(token, &request) {
        "this is the token for queries, and the admin routes need the admin token"
    } else {
        return Err(unauthorised());
    };
    Err(Refusal::new(StatusCode::FORBIDDEN, reason))
}

/// Checks the `Host` header, for a server on loopback without a token. Otherwise a web page could
/// read from the server by pointing its own domain at 127.0.0.1 (DNS rebinding).
pub(super) async fn require_local_host(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let is_allowed = |host: Authority| {
        let name = host.host().trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase();
        name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback() || ip.is_unspecified())
            || name.rsplit('.').next() == Some("localhost")
            || app.settings.hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(&name))
    };
    let host = request.headers().get(header::HOST);
    if host.is_some_and(|host| !Authority::try_from(host.as_bytes()).is_ok_and(is_allowed)) {
        let reason = "must be localhost or a loopback address, unless the server has a token, or \
                      this name in --allow-host";
        return Err(Refusal::of_field(StatusCode::FORBIDDEN, "Host", reason));
    }
    Ok(next.run(request).await)
}
