//! A checkpoint by its hub name, against a hub of the test's own on the loopback address.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    path::PathBuf,
    thread,
};

use serde_json::json;
use tempfile::TempDir;

use crate::{common::burn_static, fixture::edited};

/// Serves the files of `folder` under any model's name, and gives its address.
fn hub(folder: PathBuf) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let file = request[0].split(' ').nth(1).unwrap().rsplit('/').next().unwrap();
            let (status, body) = fs::read(folder.join(file)).map_or((404, vec![]), |it| (200, it));
            let head = format!(
                "HTTP/1.1 {status} X\r\nConnection: close\r\nX-Repo-Commit: abc\r\nContent-Length: {}\r\n\r\n",
                body.len()
            );
            // The client may hang up on a body that it does not need.
            let _ = stream.write_all(&[head.as_bytes(), &body].concat());
        }
    });
    address
}

#[test]
fn the_chat_templates_own_file_wins_before_it_is_cached() {
    let stale = json!({"chat_template": "{{ raise_exception('stale') }}"});
    let (model, home) =
        (edited("v4/qwen2", "tokenizer_config.json", stale), TempDir::new().unwrap());
    let endpoint = hub(model.path().into());
    fs::write(home.path().join("titles.txt"), "rome\noslo\n").unwrap();
    fs::write(home.path().join("query"), r#"{"text": "where"}"#).unwrap();
    let run = |line: &str| {
        let mut command = burn_static();
        command.args(line.split(' ')).current_dir(&home).env_clear();
        command.env("HF_ENDPOINT", &endpoint).env("HF_HOME", home.path().join("hf"));
        let output =
            command.stdin(File::open(home.path().join("query")).unwrap()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    run("build titles.txt --tokenizer tiny/qwen -o t.bsi");
    let answer = run("retrieve --model tiny/qwen --index t.bsi --chat");
    assert!(answer.contains("rome") && answer.contains("oslo"), "{answer}");
}
