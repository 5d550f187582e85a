//! Redirects, the token and proxies.

use super::{
    SHARD, TOKENIZER, User,
    mock::{COMMIT, Reply, Server, content, etag, redirect, sound},
};
use crate::fixture::assert_says;

const TOKEN: &str = "made-up";

#[track_caller]
fn assert_authorisation(server: &Server, expected: Option<&str>) {
    let requests = server.requests();
    assert!(!requests.is_empty());
    for request in requests {
        assert_eq!(request.header("Authorization"), expected, "{request:?}");
    }
}

#[test]
fn a_storage_on_another_port_gets_no_token_and_no_head() {
    // Its ETag looks like a hash, but is not that of the content.
    let storage = Server::new(|request| match request.method.as_str() {
        "GET" => sound(request).without("X-Repo-Commit").with("ETag", "0".repeat(64)),
        _ => Reply::new(403),
    });
    let address = storage.address.clone();
    let hub = Server::new(move |request| match content(request.file()) {
        Some(bytes) => redirect(&format!("{address}/{}", request.file()))
            .with("X-Repo-Commit", COMMIT)
            .with("X-Linked-Etag", format!("\"{}\"", etag(request.file())))
            .with("X-Linked-Size", bytes.len()),
        None => sound(request),
    });
    let user = User::of(&hub).with("HF_TOKEN", TOKEN);
    user.build().and_then(|_| user.eval()).unwrap();
    assert!(user.blob(SHARD).exists());
    assert_authorisation(&hub, Some("Bearer made-up"));
    assert_authorisation(&storage, None);
}

#[test]
fn each_hop_gets_the_token_only_if_it_is_the_hub() {
    // The hub redirects to itself, then to its own port under another name, and that to itself.
    let hub = Server::new(|request| {
        let (host, file) = (request.header("Host").unwrap(), request.file());
        match request.path.split('/').nth(1).unwrap() {
            "tiny" => redirect(&format!("/renamed/{file}")),
            "renamed" => {
                redirect(&format!("//{}/away/{file}", host.replace("127.0.0.1", "localhost")))
            }
            "away" => redirect(&format!("../last/{file}")),
            _ => sound(request),
        }
    });
    let user = User::of(&hub).with("HF_TOKEN", TOKEN);
    user.build().unwrap();
    user.assert_has(TOKENIZER);
    for request in hub.requests() {
        let is_hub = request.path.starts_with("/tiny") || request.path.starts_with("/renamed");
        assert_eq!(request.header("Authorization").is_some(), is_hub, "{request:?}");
    }
}

#[test]
fn a_relative_redirect_that_names_the_hash_is_followed_for_the_size() {
    let hub = Server::new(|request| match request.path.as_str() {
        path if path.starts_with("/tiny") && request.file() == TOKENIZER => {
            redirect("/api/resolve-cache/tokenizer.json")
                .with_body(b"Temporary Redirect")
                .with("X-Repo-Commit", COMMIT)
                .with("X-Linked-Etag", format!("W/\"{}\"", etag(TOKENIZER)))
        }
        _ => sound(request).without("ETag"),
    });
    let user = User::of(&hub);
    user.build().unwrap();
    assert!(user.blob(TOKENIZER).exists());
}

#[test]
fn endless_and_foreign_redirects_are_errors() {
    for (location, cause) in [("again", "more than 10 redirects"), ("file:///x", "bad address")] {
        let hub = Server::new(move |_| redirect(location));
        assert_says(User::of(&hub).build().unwrap_err(), &[cause]);
    }
}

#[test]
fn a_storage_that_fails_is_no_missing_file_and_its_signature_is_not_shown() {
    let storage = Server::new(|_| Reply::new(404));
    let signed = format!("{}/x?signature=secret", storage.address);
    let hub = Server::faulty("GET", TOKENIZER, move |_, _| redirect(&signed));
    let error = User::of(&hub).build().unwrap_err();
    assert_says(&error, &[&storage.address, "status 404"]);
    assert!(!error.contains("secret"), "{error}");
}

#[test]
fn the_proxy_is_that_of_the_scheme_unless_no_proxy_covers_the_host() {
    let (hub, proxy) = (Server::new(sound), Server::new(sound));
    let port = hub.address.rsplit(':').next().unwrap();
    let (host_and_port, by_name) =
        (format!("127.0.0.1:{port}"), format!("http://localhost:{port}"));
    for (endpoint, variable, exceptions, is_proxied) in [
        (&hub.address, "HTTP_PROXY", "", true),
        (&hub.address, "all_proxy", "", true),
        (&hub.address, "HTTPS_PROXY", "", false),
        (&hub.address, "http_proxy", "*", false),
        (&hub.address, "http_proxy", "example.org, 127.0.0.1", false),
        (&hub.address, "http_proxy", &host_and_port, false),
        (&hub.address, "http_proxy", "127.0.0.0/8", false),
        (&hub.address, "http_proxy", "127.0.0.1:1,0.0.1,127.0.1.0/24,::1,", true),
        (&by_name, "ALL_PROXY", ".LocalHost", false),
        (&by_name, "ALL_PROXY", "host,", true),
    ] {
        let user = User::of(&hub).with("HF_ENDPOINT", endpoint).with(variable, &proxy.address);
        user.with("NO_PROXY", exceptions).build().unwrap();
        let used = (!proxy.requests().is_empty(), !hub.requests().is_empty());
        assert_eq!(used, (is_proxied, !is_proxied), "{variable}, {exceptions}");
    }
}

#[test]
fn each_hop_takes_the_proxy_of_its_own_scheme() {
    // The hub is asked for by HTTP, and redirects to its own host and port by HTTPS.
    let proxy = Server::new(|_| Reply::new(403));
    let hub =
        Server::new(|request| redirect(&format!("https://{}", request.header("Host").unwrap())));
    let with_password = proxy.address.replace("//", "//me:p%40ss@");
    let user = User::of(&hub).with("HF_TOKEN", TOKEN).with("HTTPS_PROXY", &with_password);
    assert_says(user.build().unwrap_err(), &["https://127.0.0.1", "through the proxy"]);
    let request = &proxy.requests()[0];
    assert_eq!(request.method, "CONNECT");
    // Base 64 of `me:p@ss`.
    assert_eq!(request.header("Proxy-Authorization"), Some("basic bWU6cEBzcw=="));
}

#[test]
fn the_http_proxy_alone_serves_https_too() {
    let (hub, proxy) = (Server::new(sound), Server::new(|_| Reply::new(403)));
    let user = User::of(&hub).with("HF_ENDPOINT", &hub.address.replace("http:", "https:"));
    assert_says(
        user.with("HTTP_PROXY", &proxy.address).build().unwrap_err(),
        &["through the proxy"],
    );
    assert_eq!(proxy.requests()[0].method, "CONNECT");
}

#[test]
fn a_bad_proxy_is_named_and_not_bypassed() {
    let hub = Server::new(sound);
    let user = User::of(&hub).with("HTTP_PROXY", "ftp://me:secret@127.0.0.1");
    let error = user.build().unwrap_err();
    assert!(error.contains("HTTP_PROXY") && !error.contains("secret"), "{error}");
    assert!(hub.requests().is_empty());
}
