//! Names, revisions and the one commit that a model is read from.

use std::fs;

use burn_static::Index;

use super::{
    BUILD, EVAL, SHARD, TOKENIZER, User,
    mock::{COMMIT, Reply, Request, Server, sound},
};
use crate::fixture::assert_says;

const NEWER: &str = "2222222222222222222222222222222222222222";

/// A hub whose branch moves after its first answer, to a commit whose files are useless.
fn moving_hub(old_commit: fn(&Request) -> Reply) -> Server {
    let mut has_moved = false;
    Server::new(move |request| match std::mem::replace(&mut has_moved, true) {
        false => sound(request),
        true if request.path.contains(COMMIT) => old_commit(request),
        true => Reply::new(200).with_body(b"{}").with("X-Repo-Commit", NEWER),
    })
}

fn not_found(code: &str) -> Reply {
    Reply::new(404).with("X-Error-Code", code)
}

#[test]
fn all_files_are_of_one_commit_though_the_branch_moves() {
    let user = User::of(&moving_hub(sound));
    user.build().unwrap();
    // Some files are cached by now, and the weights are not.
    user.eval().unwrap();
    user.assert_has(SHARD);
    assert_eq!(fs::read_dir(user.cache("snapshots")).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(user.cache("refs/main")).unwrap(), COMMIT);
}

#[test]
fn the_commit_holds_though_another_process_moves_the_reference() {
    let user = User::of(&Server::new(sound));
    user.build().unwrap();
    super::write(&user.cache(&format!("snapshots/{NEWER}/model-00002-of-00002.safetensors")), "?");
    let reference = user.cache("refs/main");
    let hub = Server::faulty("GET", SHARD, move |_, request| {
        fs::write(&reference, NEWER).unwrap();
        sound(request)
    });
    let user = user.with("HF_ENDPOINT", &hub.address);
    user.eval().unwrap();
    assert_eq!(fs::read_to_string(user.cache("refs/main")).unwrap(), NEWER);
}

#[test]
fn a_commit_that_is_gone_or_swapped_is_an_error() {
    let gone = moving_hub(|request| match request.file() {
        SHARD => not_found("RevisionNotFound"),
        _ => sound(request),
    });
    let swapped = |method| {
        Server::faulty(method, SHARD, |_, request| sound(request).with("X-Repo-Commit", NEWER))
    };
    for (hub, cause) in [(gone, "refs/main"), (swapped("HEAD"), NEWER), (swapped("GET"), NEWER)] {
        let user = User::of(&hub);
        user.build().unwrap();
        assert_says(user.eval().unwrap_err(), &[SHARD, COMMIT, cause]);
        user.assert_lacks(SHARD);
    }
}

#[test]
fn a_bad_revision_or_model_is_not_a_missing_file() {
    for (code, cause) in [
        ("RevisionNotFound", "tiny/t5 has no revision v9"),
        ("RepoNotFound", "no such model"),
        ("GatedRepo", "accept its terms"),
    ] {
        let user = User::of(&Server::new(move |_| not_found(code)));
        assert_says(user.run(BUILD, "tiny/t5@v9").unwrap_err(), &[cause]);
        assert!(!user.cache("").exists());
    }
    let mirror = User::of(&Server::new(|_| Reply::new(404)));
    assert_says(mirror.run(BUILD, "tiny/t5@v9").unwrap_err(), &["check the revision"]);
}

#[test]
fn a_repository_that_had_no_files_is_asked_again() {
    let empty = Server::new(|_| not_found("EntryNotFound").with("X-Repo-Commit", NEWER));
    let user = User::of(&empty);
    assert_says(user.build().unwrap_err(), &["has no", TOKENIZER]);
    user.with("HF_ENDPOINT", &Server::new(sound).address).build().unwrap();
}

#[test]
fn a_folder_and_a_revision_with_slashes_are_part_of_the_name() {
    let hub = Server::new(|request| match request.path.contains("/run%201/best/") {
        true => sound(request),
        false => not_found("EntryNotFound").with("X-Repo-Commit", COMMIT),
    });
    let (user, name) = (User::of(&hub), "tiny/t5@refs/pr/1:run 1/best");
    user.run(BUILD, &format!("{name}/")).unwrap();
    assert_says(&hub.requests()[0].path, &["/tiny/t5/resolve/refs%2Fpr%2F1/run%201/best/"]);
    let index = Index::open(user.home.path().join("t.bsi")).unwrap();
    assert_eq!(index.label("tokenizer"), Some(name));
    user.run(EVAL, name).unwrap();
    assert!(user.cached(&format!("run 1/best/{SHARD}")).is_file());
    assert!(user.cache("refs/refs/pr/1").is_file());
    let by_flag =
        user.command(EVAL, "tiny/t5@refs/pr/1").args(["--subfolder", "run 1/best"]).output();
    assert!(by_flag.unwrap().status.success());
}

#[test]
fn a_commit_as_the_revision_needs_no_reference() {
    let user = User::of(&Server::new(sound));
    let name = format!("tiny/t5@{COMMIT}");
    user.run(BUILD, &name).unwrap();
    assert!(!user.cache("refs").exists());
    user.with("HF_HUB_OFFLINE", "1").run(BUILD, &name).unwrap();
}

#[test]
fn a_name_that_leaves_the_repository_is_refused_unsent() {
    let hub = Server::new(sound);
    let user = User::of(&hub);
    for end in [":..", ":a/../..", ":/a", ":a//b", ":", ":.", r":..\a", ":c:", "@..", "@a/../b"] {
        let error = user.run(BUILD, &format!("tiny/t5{end}")).unwrap_err();
        assert_says(error, &["neither a folder nor a hub name"]);
    }
    assert!(hub.requests().is_empty());
}
