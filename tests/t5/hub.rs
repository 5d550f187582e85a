//! Hub names and the `HF_*` settings, against a hub of the test's own on the loopback address.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    process::Output,
    sync::mpsc,
    thread,
};

use tempfile::TempDir;

use crate::{
    common::burn_static,
    fixture::{assert_says, data},
};

/// Gives the address of a new hub, and the head of each request that it gets.
fn hub() -> (String, mpsc::Receiver<String>) {
    let (listener, (sender, requests)) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let address = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
            sender.send(head.clone()).unwrap();
            // The client may hang up on a body that it does not need.
            let _ = stream.write_all(&reply(&head));
        }
    });
    (address, requests)
}

/// `tiny/t5` is served as by the hub. `mirror/t5` is described only in answer to HEAD, and
/// `short/t5` too, but its files lack their last byte.
fn reply(head: &str) -> Vec<u8> {
    let message = |status: u16, headers: &str, body: &[u8]| {
        let length = body.len();
        let head = format!(
            "HTTP/1.1 {status} X\r\nConnection: close\r\n{headers}Content-Length: {length}\r\n\r\n"
        );
        [head.as_bytes(), body].concat()
    };
    let path: Vec<_> = head.split(' ').nth(1).unwrap().split('/').collect();
    let [_, owner, "t5", "resolve", "main" | "v2", file] = path[..] else {
        return message(401, "", &[]);
    };
    let Ok(whole) = fs::read(data("gated").join(file)) else { return message(404, "", &[]) };
    let (size, tag) = (whole.len(), file.replace('.', "-"));
    let about = format!("ETag: \"{tag}\"\r\nX-Repo-Commit: abc\r\n");
    match owner {
        "tiny" => {
            let last = if head.contains("bytes=0-0") { 0 } else { size - 1 };
            message(
                206,
                &format!("{about}Content-Range: bytes 0-{last}/{size}\r\n"),
                &whole[..=last],
            )
        }
        _ if head.starts_with("HEAD") => message(200, &about, &whole),
        "mirror" => message(200, "", &whole),
        _ => message(200, "", &whole[..size - 1]),
    }
}

struct User {
    home: TempDir,
    endpoint: String,
}

impl User {
    fn new(endpoint: String) -> Self {
        let home = TempDir::new().unwrap();
        fs::write(home.path().join("titles.txt"), "rome\noslo\n").unwrap();
        fs::write(home.path().join("pairs.tsv"), "where\trome\n").unwrap();
        Self { home, endpoint }
    }

    fn run(&self, line: &str, variables: &[(&str, &str)]) -> Output {
        let mut command = burn_static();
        command.args(line.split(' ')).current_dir(&self.home).env_clear();
        command.env("HF_ENDPOINT", &self.endpoint).env("HF_HOME", self.home.path().join("hf"));
        command.envs(variables.iter().copied()).output().unwrap()
    }

    fn build(&self, name: &str, variables: &[(&str, &str)]) -> Result<(), String> {
        let output = self.run(&format!("build titles.txt -o t.bsi --tokenizer {name}"), variables);
        output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
    }
}

#[test]
fn a_model_is_downloaded_once_and_then_works_offline() {
    let (endpoint, requests) = hub();
    let (user, offline) = (User::new(endpoint), [("HF_HUB_OFFLINE", "1")]);
    assert_says(
        user.build("tiny/t5", &offline).unwrap_err(),
        &["tokenizer.json", "HF_HUB_OFFLINE"],
    );
    assert_eq!(requests.try_iter().count(), 0);

    user.build("tiny/t5", &[]).unwrap();
    let eval = "eval --model tiny/t5 --index t.bsi --pairs pairs.tsv --json";
    let online = user.run(eval, &[]);
    assert!(online.status.success(), "{online:?}");
    assert!(user.home.path().join("hf/hub/models--tiny--t5/snapshots/abc/config.json").exists());
    assert!(requests.try_iter().count() > 0);

    user.build("tiny/t5", &[]).unwrap();
    assert_eq!(user.run(eval, &offline).stdout, online.stdout);
    assert_eq!(requests.try_iter().count(), 0);
}

#[test]
fn a_mirror_works_and_a_short_download_is_not_kept() {
    let (endpoint, _requests) = hub();
    let (user, offline) = (User::new(endpoint), [("HF_HUB_OFFLINE", "1")]);
    user.build("mirror/t5", &[]).unwrap();
    user.build("mirror/t5", &offline).unwrap();
    assert_says(user.build("short/t5", &[]).unwrap_err(), &["tokenizer.json", "got", "bytes"]);
    assert_says(user.build("short/t5", &offline).unwrap_err(), &["not in the cache"]);
}

#[test]
fn the_token_the_cache_and_the_revision_are_respected() {
    let (endpoint, requests) = hub();
    let user = User::new(endpoint);
    user.build("tiny/t5@v2", &[("HF_TOKEN", "made-up"), ("HF_HUB_CACHE", "elsewhere")]).unwrap();
    assert_says(requests.recv().unwrap(), &["/resolve/v2/tokenizer.json", "Bearer made-up"]);
    assert!(user.home.path().join("elsewhere/models--tiny--t5/refs/v2").exists());

    assert_says(user.build("tiny/other", &[]).unwrap_err(), &["tiny/other", "no such model"]);
    let error = user.build("tiny/t5", &[("HF_TOKEN", "made\nup")]).unwrap_err();
    assert!(error.contains("access token") && !error.contains("made"), "{error}");
}
