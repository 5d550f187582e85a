//! Broken, stalled, refused and wrong downloads.

use std::fs;

use super::{
    SHARD, TOKENIZER, User,
    mock::{Reply, Request, Server, content, from_byte, sound, whole},
    write,
};
use crate::fixture::assert_says;

const CUT: usize = 1000;

fn flipped(mut reply: Reply) -> Reply {
    *reply.body.last_mut().unwrap() ^= 1;
    reply
}

#[test]
fn a_cut_download_ends_right_however_its_resume_is_answered() {
    type Resume = fn(&Request) -> Reply;
    let resumes: [(Resume, &[usize]); 9] = [
        (sound, &[0, CUT]),
        (whole, &[0, CUT]),
        (|_| Reply::new(503).with_body(b"busy"), &[0, CUT, CUT]),
        (|_| Reply::new(416).with_body(b"no such range"), &[0, CUT, 0]),
        (|request| from_byte(CUT - 10, request), &[0, CUT]),
        (|request| from_byte(CUT + 10, request), &[0, CUT, 0]),
        (|request| sound(request).without("Content-Range"), &[0, CUT, 0]),
        (|request| sound(request).with_body(&whole(request).body), &[0, CUT, 0]),
        (|request| flipped(sound(request)), &[0, CUT, 0]),
    ];
    for (case, (resume, starts)) in resumes.into_iter().enumerate() {
        let hub = Server::faulty("GET", TOKENIZER, move |count, request| match count {
            0 => sound(request).cut(CUT),
            1 => resume(request),
            _ => sound(request),
        });
        let user = User::of(&hub);
        user.build().unwrap();
        user.assert_has(TOKENIZER);
        assert_eq!(hub.starts(TOKENIZER), starts, "case {case}");
    }
}

#[test]
fn a_download_that_keeps_getting_further_is_not_given_up() {
    let hub = Server::faulty("GET", TOKENIZER, |_, request| sound(request).cut(300));
    let user = User::of(&hub);
    user.build().unwrap();
    user.assert_has(TOKENIZER);
    assert_eq!(hub.starts(TOKENIZER).len(), 7);
}

#[test]
fn the_next_run_resumes_a_download_that_was_given_up() {
    let hub = Server::faulty("GET", TOKENIZER, |count, request| match count {
        0..5 => whole(request).cut(CUT),
        _ => sound(request),
    });
    let user = User::of(&hub);
    assert_says(user.build().unwrap_err(), &[TOKENIZER, "broke off after 1000 bytes"]);
    user.assert_lacks(TOKENIZER);
    hub.requests();
    user.build().unwrap();
    user.assert_has(TOKENIZER);
    assert_eq!(hub.starts(TOKENIZER), [CUT]);
}

#[test]
fn what_another_client_left_incomplete_is_not_trusted() {
    let hub = Server::new(sound);
    let size = content(TOKENIZER).unwrap().len();
    for length in [CUT, size, size + CUT] {
        let user = User::of(&hub);
        let partial = user.blob(TOKENIZER).with_extension("incomplete");
        write(&partial, vec![b' '; length]);
        user.build().unwrap();
        user.assert_has(TOKENIZER);
        assert!(!partial.exists());
    }
}

#[test]
fn bytes_with_another_hash_never_enter_the_cache() {
    for file in [TOKENIZER, SHARD] {
        let hub = Server::faulty("GET", file, |_, request| flipped(sound(request)));
        let user = User::of(&hub);
        let error = user.build().and_then(|_| user.eval()).unwrap_err();
        assert_says(error, &[file, "do not have the hash"]);
        user.assert_lacks(file);
        assert!(!user.blob(file).with_extension("incomplete").exists());
    }
}

#[test]
fn without_a_hash_the_size_must_be_known_and_right() {
    let unhashed = |request: &Request| sound(request).without("ETag");
    let long = Server::new(move |request| match request.method.as_str() {
        "GET" => unhashed(request).with_body(&[b' '; 3009]),
        _ => unhashed(request),
    });
    let sizeless = Server::new(move |request| unhashed(request).without("Content-Length"));
    for (hub, cause) in [(long, "more than the file's 2009 bytes"), (sizeless, "neither a size")] {
        let user = User::of(&hub);
        assert_says(user.build().unwrap_err(), &[TOKENIZER, cause]);
        user.assert_lacks(TOKENIZER);
    }
}

#[test]
fn a_stalled_body_times_out_and_is_resumed() {
    let hub = Server::faulty("GET", TOKENIZER, |count, request| match count {
        0 => sound(request).cut(CUT).stalling(),
        _ => sound(request),
    });
    let user = User::of(&hub).with("HF_HUB_DOWNLOAD_TIMEOUT", "1");
    let user = user.with("HF_HUB_ETAG_TIMEOUT", &u64::MAX.to_string());
    user.build().unwrap();
    user.assert_has(TOKENIZER);
    assert!(hub.starts(TOKENIZER).contains(&CUT));
}

#[test]
fn a_stalled_head_times_out_and_is_asked_again() {
    let hub = Server::faulty("HEAD", TOKENIZER, |count, request| match count {
        0 => Reply::nothing().stalling(),
        _ => sound(request),
    });
    let user = User::of(&hub).with("HF_HUB_ETAG_TIMEOUT", "1");
    let user = user.with("HF_HUB_DOWNLOAD_TIMEOUT", "1500000000");
    user.build().unwrap();
    user.assert_has(TOKENIZER);

    let error = User::of(&hub).with("HF_HUB_ETAG_TIMEOUT", "soon").build().unwrap_err();
    assert_says(error, &["HF_HUB_ETAG_TIMEOUT", "soon"]);
}

#[test]
fn a_rate_limit_is_waited_out_within_a_bound() {
    for (method, header, before) in
        [("HEAD", "Retry-After", ""), ("GET", "RateLimit", "\"resolvers\";r=0;t=")]
    {
        let asking_for = |seconds: u64| {
            Server::faulty(method, TOKENIZER, move |count, request| match count {
                0 => Reply::new(429).with(header, format!("{before}{seconds}")),
                _ => sound(request),
            })
        };
        assert_says(User::of(&asking_for(1)).build().unwrap(), &["429", "wait of 1 s"]);
        let error = User::of(&asking_for(u64::MAX)).build().unwrap_err();
        assert_says(error, &["429", "the limit is 300 s"]);
    }
}

#[test]
fn a_hub_that_stays_busy_is_an_error_and_marks_nothing_missing() {
    let hub = Server::new(|_| Reply::new(503));
    let user = User::of(&hub);
    assert_says(user.build().unwrap_err(), &["status 503"]);
    assert_eq!(hub.requests().len(), 5);
    assert!(fs::read_dir(user.cache("")).is_err());
}
