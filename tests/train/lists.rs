//! `retrieve` as a batch job.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Output, Stdio},
};

use burn_static::{retrieve::Query, train::Interactions};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    common::burn_static,
    support::{ask, fixture, log_of, pinned_shop},
};

// As in `docs/limits.md`.
const MAX_HISTORY: usize = 10_000;

/// Out of order, and with names that a spreadsheet would run or split.
const LOG: &str = "user,item,date\n007,i4,2024-01-02\n=1+1,i2,2024-01-01\n007,i1,2024-01-01\n\
                   \"a;b, c\",i3,2024-01-01\n\"a;b, c\",gone,2024-01-02\n";
const USERS: [(&str, &[&str]); 3] =
    [("007", &["i1", "i4"]), ("=1+1", &["i2"]), ("a;b, c", &["i3", "gone"])];
const QUERY: &str = r#"{"top_k": 2, "exclude_seen": true, "next": "visit"}"#;

fn shop() -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("log.csv"), LOG).unwrap();
    folder
}

fn retrieve(folder: &Path, args: &[&str], input: &str) -> Output {
    let mut command = burn_static();
    command.current_dir(folder).args(["retrieve", "--model"]).arg(fixture("model-v4")).args(args);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    child.wait_with_output().unwrap()
}

fn write_lists(folder: &Path, query: &str, file: &str) -> Result<String, String> {
    let output = retrieve(folder, &["--interactions", "log.csv", "--query", query, "-o", file], "");
    let messages = String::from_utf8(output.stderr).unwrap();
    if output.status.success() { Ok(messages) } else { Err(messages) }
}

/// From a query for each user.
fn expected_rows() -> Vec<Vec<String>> {
    let mut rows = Vec::new();
    for (user, history) in USERS {
        let mut query = Query::from_json(QUERY.as_bytes()).unwrap();
        query.history = Query::from_history(history.iter().copied()).history;
        let answer = ask(pinned_shop(), query);
        for (hit, rank) in answer.hits.into_iter().zip(1..) {
            let (score, version) = (hit.score.to_string(), answer.model_version.clone());
            rows.push(vec![user.into(), rank.to_string(), hit.item, score, version]);
        }
    }
    assert_eq!(rows.len(), 6);
    rows
}

#[test]
fn each_users_list_goes_to_csv_in_which_names_stay_text() {
    let shop = shop();
    let messages = write_lists(shop.path(), QUERY, "lists.csv").unwrap();
    assert!(messages.contains("1 of 3 users have unknown items"), "{messages}");
    let mut csv = csv::Reader::from_path(shop.path().join("lists.csv")).unwrap();
    assert_eq!(csv.headers().unwrap(), vec!["user", "rank", "item", "score", "model_version"]);
    let mut expected = expected_rows();
    expected[2..4].iter_mut().for_each(|row| row[0].insert(0, '\u{200b}'));
    assert_eq!(Vec::from_iter(csv.deserialize::<Vec<String>>().map(Result::unwrap)), expected);
}

#[cfg(feature = "parquet")]
#[test]
fn each_users_list_goes_to_parquet() {
    use parquet::{file::reader::SerializedFileReader, record::RowAccessor};

    let shop = shop();
    write_lists(shop.path(), "{}", "lists.parquet").unwrap();
    write_lists(shop.path(), QUERY, "lists.parquet").unwrap();
    let file = SerializedFileReader::try_from(&*shop.path().join("lists.parquet")).unwrap();
    let rows = file.into_iter().map(Result::unwrap).map(|row| {
        let [user, item, version] = [0, 2, 4].map(|at| row.get_string(at).unwrap().clone());
        let (rank, score) = (row.get_int(1).unwrap(), row.get_float(3).unwrap());
        vec![user, rank.to_string(), item, score.to_string(), version]
    });
    assert_eq!(Vec::from_iter(rows), expected_rows());
}

#[test]
fn without_a_file_each_user_gets_a_line_of_json() {
    let output = retrieve(shop().path(), &["--interactions", "log.csv"], "");
    let id = |line: std::io::Result<String>| {
        serde_json::from_str::<Value>(&line.unwrap()).unwrap()["id"].clone()
    };
    assert_eq!(Vec::from_iter(output.stdout.lines().map(id)), USERS.map(|(user, _)| user));
}

#[test]
fn users_whose_histories_overlap_each_get_a_list() {
    let shop = shop();
    let row = |user: usize| format!("u{user},i{user} i{},i{}\n", user + 1, user + 2);
    let log = format!("user_id,history,target\n{}", String::from_iter((0..10).map(row)));
    fs::write(shop.path().join("log.csv"), log).unwrap();
    let output = retrieve(shop.path(), &["--interactions", "log.csv"], "");
    assert_eq!(output.stdout.lines().count(), 10);
}

#[test]
fn a_job_that_fails_leaves_every_file_as_it_was() {
    let shop = shop();
    write_lists(shop.path(), QUERY, "lists.csv").unwrap();
    fs::copy(fixture("embeddings.parquet"), shop.path().join("other.parquet")).unwrap();
    let files =
        || ["lists.csv", "log.csv", "other.parquet"].map(|it| fs::read(shop.path().join(it)));
    let before = files().map(Result::unwrap);
    for (query, file, reason) in [
        (r#"{"caps": {"colour": 1}}"#, "lists.csv", "user \"007\" failed: caps: there is no"),
        (r#"{"topk": 1}"#, "lists.csv", "--query: topk: unknown field"),
        (r#"{"history": []}"#, "lists.csv", "come from the log"),
        ("{}", "log.csv", "is not a file of lists"),
        ("{}", "other.parquet", "is not a file of lists"),
        ("{}", "lists.xlsx", "must end in .csv or .parquet"),
    ] {
        let messages = write_lists(shop.path(), query, file).unwrap_err();
        assert!(messages.contains(reason), "{messages}");
        assert_eq!(files().map(Result::unwrap), before);
    }
    fs::write(shop.path().join("log.csv"), "user,item\nann,sofa\n").unwrap();
    assert!(
        write_lists(shop.path(), "{}", "lists.csv").unwrap_err().contains("no item of the log")
    );
}

#[test]
fn only_a_file_of_nothing_but_bad_queries_fails() {
    let (good, bad) = ("{\"history\": [\"i1\"]}\n", "{\"id\": 5, \"top_k\": 0}\n");
    for (input, code, message) in [
        (format!("{bad}{bad}"), 1, "error: no query was answered"),
        (format!("{bad}{good}"), 0, "warning: 1 of 2 queries failed"),
    ] {
        let output = retrieve(shop().path(), &[], &input);
        assert_eq!((output.status.code(), output.stdout.lines().count()), (Some(code), 2));
        assert!(output.stdout.starts_with(br#"{"id":5,"error":"top_k"#));
        assert!(output.stderr.starts_with(message.as_bytes()));
    }
    assert!(retrieve(shop().path(), &[], "\n").status.success());
    assert!(!retrieve(shop().path(), &["--encoding", "latin1"], "").status.success());
}

#[test]
fn each_user_keeps_a_name() {
    for (log, expected) in [
        ("user,item\nbob,i1\nNA,i2\nann,i3\nbob,i2\n", &["bob", "ann"][..]),
        ("user,items\nbob,[]\nann,\"[\"\"i1\"\"]\"\n", &["ann"]),
        ("user,session,item\nbob,s1,i1\n,s2,i2\nbob,s3,i3\n", &["bob", "session s2"]),
        ("user,history,target\nbob,i1 i2,i3\nann,i4 i5,i6\nbob,i2 i3,i7\n", &["bob", "ann"]),
        ("history,target\ni1 i2,i3\ni4 i5,i6\n", &["1", "2"]),
    ] {
        assert_eq!(Vec::from_iter(log_of(log).user_names()), expected, "{log}");
    }
    let first_day = log_of("user,item,date\nbob,i1,2024-02-01\nann,i2,2024-01-01\n");
    assert!(first_day.until("2024-01-02").unwrap().user_names().eq(["ann"]));
}

#[test]
fn a_history_past_the_limit_is_cut_and_still_counts_as_seen() {
    let others = (0..2 * MAX_HISTORY + 1).map(|number| format!("x{number}"));
    let items = ["i5".into()].into_iter().chain(others).chain(["i1".into()]);
    let log = Interactions::from_sequences([items]);
    let common = Query::default().exclude_seen().allow(["i1", "i2", "i5"]);
    let answer = ask(pinned_shop(), log.queries(&common).next().unwrap());
    assert_eq!(crate::support::names(&answer), ["i2"]);
}

/// It waits for the log until the first line has come.
#[test]
fn long_work_prints_its_progress_to_a_file() {
    let mut command = burn_static();
    command.args(["retrieve", "--interactions", "-", "--model"]).arg(fixture("model-v4"));
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (sender, lines) = std::sync::mpsc::channel();
    let messages = BufReader::new(child.stderr.take().unwrap());
    std::thread::spawn(move || sender.send(messages.lines().next()));
    let line = lines.recv_timeout(std::time::Duration::from_secs(120));
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(line.unwrap().unwrap().unwrap().starts_with("reading the interactions, "));
}
