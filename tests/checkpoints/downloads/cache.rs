//! The cache that Python shares: its layout, its locks, its damage, and its use without a network.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    process::Stdio,
};

use serde_json::json;

use super::{
    BUILD, SHARD, TOKENIZER, User,
    mock::{COMMIT, Reply, Server, content, etag, sound},
    write,
};
use crate::fixture::{assert_says, data};

/// One who has the whole model.
fn owner(hub: &Server) -> User {
    let user = User::of(hub);
    user.build().and_then(|_| user.eval()).unwrap();
    hub.requests();
    user
}

#[test]
#[cfg(unix)]
fn the_layout_is_pythons() {
    let user = owner(&Server::new(sound));
    for file in [TOKENIZER, SHARD] {
        let target = fs::read_link(user.cached(file)).unwrap();
        assert_eq!(target.to_str().unwrap(), format!("../../blobs/{}", etag(file)));
        user.assert_has(file);
    }
    assert!(user.cache(&format!(".no_exist/{COMMIT}/model.safetensors")).is_file());
}

#[test]
fn a_cached_sharded_model_makes_no_request() {
    let hub = Server::new(sound);
    let user = owner(&hub);
    user.build().and_then(|_| user.eval()).unwrap();
    assert!(hub.requests().is_empty());

    // `hf download` marks nothing as missing, but lists the commit's files.
    fs::remove_dir_all(user.cache(".no_exist")).unwrap();
    let mut tree = json!({"format_version": 1, "files": {}});
    for file in fs::read_dir(user.cached("")).unwrap() {
        tree["files"][file.unwrap().file_name().to_str().unwrap()] = json!({"size": 1});
    }
    write(&user.cache(&format!("trees/{COMMIT}.json")), tree.to_string());
    user.build().and_then(|_| user.eval()).unwrap();
    assert!(hub.requests().is_empty());

    fs::remove_file(user.blob(SHARD)).unwrap();
    user.eval().unwrap();
    assert_eq!(hub.starts(SHARD), [0]);
}

#[test]
fn without_a_network_only_a_file_that_is_known_to_be_absent_counts_as_absent() {
    let unreachable = Server::new(|_| Reply::nothing());
    let user = User::of(&unreachable);
    write(&user.cache("refs/main"), COMMIT);
    for file in [TOKENIZER, "config.json"] {
        write(&user.cached(file), fs::read(data("v4/qwen2").join(file)).unwrap());
    }
    let build = "build titles.txt -o t.bsi --id-template {id} --tokenizer";
    assert_says(user.run(build, "tiny/t5").unwrap_err(), &["cannot reach", "snapshots"]);
    assert!(!user.cache(".no_exist").exists());

    let user = user.with("HF_HUB_OFFLINE", "1");
    for file in ["burn-static.json", "tokenizer_config.json", "special_tokens_map.json"] {
        assert_says(user.run(build, "tiny/t5").unwrap_err(), &[file, "not in the cache"]);
        write(&user.cache(&format!(".no_exist/{COMMIT}/{file}")), "");
    }
    user.run(build, user.cached("").to_str().unwrap()).unwrap();
    user.run(build, "tiny/t5").unwrap();

    // With nothing cached there is nothing to go on with.
    assert_says(User::of(&unreachable).build().unwrap_err(), &["did not download", "cannot reach"]);
}

#[test]
fn a_server_that_finds_nothing_at_all_proves_no_file_absent() {
    let user = User::of(&Server::new(sound));
    user.build().unwrap();
    let broken = Server::new(|_| Reply::new(404));
    let user = user.with("HF_ENDPOINT", &broken.address);
    user.eval().unwrap_err();
    let hub = Server::new(sound);
    user.with("HF_ENDPOINT", &hub.address).eval().unwrap();
}

#[test]
fn a_hub_that_has_answered_is_not_guessed_for() {
    let hub = Server::faulty("HEAD", SHARD, |_, _| Reply::nothing());
    let user = User::of(&hub);
    user.build().unwrap();
    assert_says(user.eval().unwrap_err(), &[SHARD, "cannot reach"]);
}

#[test]
fn transformers_offline_is_respected() {
    let hub = Server::new(sound);
    let error = User::of(&hub).with("TRANSFORMERS_OFFLINE", "1").build().unwrap_err();
    assert_says(error, &["not in the cache"]);
    assert!(hub.requests().is_empty());
}

#[test]
fn a_tilde_and_variables_in_paths_are_expanded() {
    let hub = Server::new(sound);
    for (name, value, cache) in [
        ("HF_HOME", "~/hf", "hf/hub"),
        ("HF_HUB_CACHE", "~", ""),
        ("XDG_CACHE_HOME", "~/x", "x/huggingface/hub"),
        ("HF_HUB_CACHE", "$HOME/${PART}s/$UNSET", "parts/$UNSET"),
    ] {
        let user = User::of(&hub).with(name, value).with("PART", "part");
        write(&user.home.path().join("saved"), "made-up\n");
        let user = user.with("HF_TOKEN_PATH", "~/saved");
        user.build().unwrap();
        assert!(user.home.path().join(cache).join("models--tiny--t5").is_dir(), "{value}");
        assert_eq!(hub.requests()[0].header("Authorization"), Some("Bearer made-up"));
    }
}

#[test]
#[cfg(unix)]
fn a_damaged_file_is_named_and_deleting_it_mends_the_cache() {
    let user = owner(&Server::new(sound));
    for file in [TOKENIZER, SHARD] {
        // It would still be read without complaint.
        let mut bytes = content(file).unwrap();
        match file {
            TOKENIZER => bytes.push(b' '),
            _ => *bytes.last_mut().unwrap() ^= 1,
        }
        // Whichever of the two the user deletes.
        for deleted in [user.blob(file), user.cached(file)] {
            fs::write(user.blob(file), &bytes).unwrap();
            let blob = fs::canonicalize(user.blob(file)).unwrap();
            let advice = format!("damaged: delete {}", blob.display());
            assert_says(user.eval().unwrap_err(), &[file, &advice]);
            fs::remove_file(deleted).unwrap();
            user.eval().unwrap();
            user.assert_has(file);
        }
    }
}

#[test]
fn a_second_process_waits_for_the_lock_and_takes_the_firsts_file() {
    let hub = Server::new(sound);
    let user = User::of(&hub);
    let name = format!(".locks/models--tiny--t5/{}.lock", etag(TOKENIZER));
    let path = user.cache("").parent().unwrap().join(name);
    write(&path, "");
    let lock = File::open(&path).unwrap();
    lock.lock().unwrap();

    let mut command = user.command(BUILD, "tiny/t5");
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(child.stderr.take().unwrap()).lines();
    assert_says(said.next().unwrap().unwrap(), &["waiting for another process", TOKENIZER]);
    write(&user.blob(TOKENIZER), content(TOKENIZER).unwrap());
    fs::remove_file(path).unwrap();
    lock.unlock().unwrap();
    assert!(child.wait().unwrap().success());
    user.assert_has(TOKENIZER);
    assert!(hub.starts(TOKENIZER).is_empty());
}

#[test]
fn a_servers_words_never_name_a_file_outside_the_cache() {
    // One ETag for all files also shows that they do not share a blob.
    let user = owner(&Server::new(|request| sound(request).with("ETag", "../../../../../out")));
    user.assert_has(SHARD);
    assert_eq!(fs::read_dir(user.home.path().join(".cache")).unwrap().count(), 1);
    assert!(!user.home.path().join("out").exists());

    for status in [200, 404] {
        let hub = Server::new(move |_| Reply::new(status).with("X-Repo-Commit", "../../out"));
        let user = User::of(&hub);
        assert_says(user.build().unwrap_err(), &["../../out", "is no commit"]);
        assert!(!user.home.path().join(".cache").exists());
    }
}

#[test]
fn a_shards_name_never_leaves_the_cache() {
    const LIST: &str = "model.safetensors.index.json";
    for name in ["../../out", "/out", r"..\out"] {
        let list = json!({"weight_map": {"shared.weight": name}}).to_string();
        let hub = Server::new(move |request| match request.file() {
            LIST => sound(request).without("ETag").with_body(list.as_bytes()),
            _ => sound(request),
        });
        let user = User::of(&hub);
        user.build().unwrap();
        assert_says(user.eval().unwrap_err(), &[&format!("{name:?} is not a")]);
        assert!(hub.requests().iter().all(|request| !request.path.ends_with("out")));
    }
}

#[cfg(unix)]
#[test]
fn a_damaged_file_too_large_to_hash_at_each_open_is_named_once_it_fails() {
    let user = owner(&Server::new(sound));
    fs::File::options().write(true).open(user.blob(SHARD)).unwrap().set_len(33 << 20).unwrap();
    assert_says(user.eval().unwrap_err(), &[SHARD, "damaged: delete"]);
}

#[cfg(unix)]
#[test]
fn a_cached_slow_tokenizer_never_stands_in_for_the_one_that_is_preferred() {
    let user = owner(&Server::new(sound));
    fs::copy(crate::fixture::data("slow/t5/spiece.model"), user.cached("spiece.model")).unwrap();
    fs::write(user.blob(TOKENIZER), "{}").unwrap();
    assert_says(user.build().unwrap_err(), &[TOKENIZER, "damaged: delete"]);
    fs::remove_file(user.blob(TOKENIZER)).unwrap();
    user.build().unwrap();
    user.assert_has(TOKENIZER);
}
