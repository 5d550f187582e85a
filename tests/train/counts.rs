//! Co-occurrence counts in the search, against their definition.

use std::{collections::HashMap, fs};

use burn_static::{
    Index,
    models::Recommender,
    retrieve::{Query, Retriever, Search},
    train::{Evaluation, Interactions},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{
    ask, device, index_of, names, note, rewrite_weights, tensor_shape, tiny, trained,
};

const ITEMS: usize = 30;
/// The items from here on are in no log.
const LOGGED: usize = 27;

/// IDs of two and of three codes, of which some start others. No two are equal.
fn catalog() -> String {
    let row = |item: usize| match item % 3 {
        0 => format!("i{item},{} {}\n", item / 9, item / 3 % 3),
        last => format!("i{item},{} {} {last}\n", item / 9, item / 3 % 3),
    };
    format!("item,codes\n{}", String::from_iter((0..ITEMS).map(row)))
}

fn random_users() -> Vec<Vec<usize>> {
    let mut random = StdRng::seed_from_u64(1);
    let mut item = |_| random.random_range(0..LOGGED);
    (0..12).map(|user| (0..5 + user).map(&mut item).collect()).collect()
}

fn named(items: &[usize]) -> Vec<String> {
    items.iter().map(|item| format!("i{item}")).collect()
}

fn log_of(users: &[Vec<usize>]) -> Interactions {
    Interactions::from_sequences(users.iter().map(|user| named(user)))
}

/// The folder's network, with these settings of its counts.
fn with_settings(folder: &TempDir, settings: Value) -> Retriever {
    rewrite_weights(folder.path(), |note, _| note["counts"] = settings);
    Retriever::open(folder, None, &device()).unwrap()
}

fn settings(weight: f32, own_weight: f32) -> Value {
    json!({"weight": weight, "own_weight": own_weight, "decay": 0.5, "prior": 2.0, "seen": 0.75, "just_seen": 0.25})
}

fn scores(retriever: &Retriever, query: Query) -> HashMap<String, f32> {
    let hits = ask(retriever, query.top_k(ITEMS)).hits;
    hits.into_iter().map(|hit| (hit.item, hit.score)).collect()
}

/// What `docs/recommender.md` says that an item gains, with `settings(3.0, 2.0)`.
fn bonus(users: &[Vec<usize>], history: &[usize], item: usize) -> f64 {
    let learned: Vec<_> = users.iter().map(|user| &user[..user.len() - 2]).collect();
    let occurrences = |item| learned.concat().iter().filter(|&&it| it == item).count() as f64;
    let distinct = (0..ITEMS).filter(|&item| occurrences(item) > 0.0).count() as f64;
    if occurrences(item) == 0.0 {
        return 0.0;
    }
    let damping = (learned.concat().len() as f64 / distinct / occurrences(item)).powf(0.25);

    let (mut sum, mut weights) = (0.0, 0.0);
    for (back, at) in (0..history.len()).rev().take(10).enumerate() {
        let (mut count, mut own) = (0.0, 0.0);
        for user in &learned {
            for first in (0..user.len()).filter(|&first| user[first] == history[at]) {
                for distance in (1..=10).filter(|d| user.get(first + d) == Some(&item)) {
                    count += damping / (distance as f64).sqrt();
                }
            }
        }
        for earlier in (0..at).filter(|&earlier| history[earlier] == history[at]) {
            for other in (0..at).filter(|&other| history[other] == item) {
                let distance = other.abs_diff(earlier);
                if (1..=20).contains(&distance) {
                    own += 1.0 / distance as f64;
                }
            }
        }
        let weight = 0.5f64.powi(back as i32);
        sum += weight * (3.0 * (count / 2.0).ln_1p() + 2.0 * own.ln_1p());
        weights += weight;
    }
    match history.iter().rev().position(|&seen| seen == item) {
        Some(0..3) => 0.25 * sum / weights,
        Some(_) => 0.75 * sum / weights,
        None => sum / weights,
    }
}

#[test]
fn the_counts_add_to_each_score_what_their_definition_says() {
    let users = random_users();
    let folder = trained(&tiny(), &index_of(&catalog()), &log_of(&users));
    let (network, both) =
        (with_settings(&folder, settings(0.0, 0.0)), with_settings(&folder, settings(3.0, 2.0)));
    let long = [users[11].clone(), users[11][..9].to_vec()].concat();
    for history in [&users[0][..1], &users[4][..6], &long[..14], &long[..]] {
        let query = Query::from_history(named(history));
        let (before, after) = (scores(&network, query.clone()), scores(&both, query));
        assert!((before.values().map(|score| score.exp()).sum::<f32>() - 1.0).abs() < 1e-4);
        assert!(after.values().map(|score| score.exp()).sum::<f32>() < 1.0 + 1e-4);

        // All of a query's scores are lowered by one amount.
        let gain = |item| f64::from(after[&format!("i{item}")] - before[&format!("i{item}")]);
        for item in 0..ITEMS {
            let (got, expected) = (gain(item) - gain(ITEMS - 1), bonus(&users, history, item));
            assert!((got - expected).abs() < 1e-3, "i{item} after {history:?}: {got}, {expected}");
        }
        assert!((0..ITEMS).any(|item| bonus(&users, history, item) > 0.5));
    }
}

#[test]
fn the_counts_steer_the_search_and_keep_its_rules() {
    let users = random_users();
    let folder = trained(&tiny(), &index_of(&catalog()), &log_of(&users));
    let (network, both) =
        (with_settings(&folder, settings(0.0, 0.0)), with_settings(&folder, settings(500.0, 0.0)));
    let mut worst_by_network = 0;
    for user in &users {
        let query = || Query::from_history(named(&user[..3]));
        let all = ask(&both, query().top_k(ITEMS));
        let best = names(&all)[0];
        assert_eq!(names(&ask(&both, query().beam(1))), [best]);
        let exact = ask(&both, query().search(Search::Exact).top_k(5));
        assert_eq!((&names(&exact)[..], exact.proven), (&names(&all)[..5], 5));

        let rest = ask(&both, query().exclude([best]).top_k(ITEMS));
        assert_eq!(names(&rest), names(&all)[1..]);
        assert!((rest.hits[0].score - all.hits[1].score).abs() < 1e-3);
        let narrow = ask(&both, query().exclude(names(&all)[..3].to_vec()).beam(1));
        assert_eq!(names(&narrow), [names(&all)[3]], "an excluded item drew the beam");
        let boosted = ask(&both, query().boost([("i29", 1000.0)]).top_k(1));
        assert_eq!(names(&boosted), ["i29"]);

        let by_network = ask(&network, query().top_k(ITEMS));
        let place = names(&by_network).iter().position(|&name| name == best);
        worst_by_network = worst_by_network.max(place.unwrap());
    }
    // So a beam of 1 found what no short list of the network's has.
    assert!(worst_by_network > 10, "{worst_by_network}");
}

#[test]
fn the_counts_follow_their_items_into_another_index() {
    let users = random_users();
    let folder = trained(&tiny(), &index_of(&catalog()), &log_of(&users));
    let both = with_settings(&folder, settings(500.0, 0.0));
    let query = Query::from_history(named(&users[3][..4]));
    let before = ask(&both, query.clone());

    let (csv, gone) = (catalog(), format!("{},", names(&before)[0]));
    let mut rows: Vec<_> = csv.lines().skip(1).filter(|row| !row.starts_with(&gone)).collect();
    rows.reverse();
    let newer = both.with_index(&index_of(&format!("item,codes\n{}", rows.join("\n")))).unwrap();
    assert_eq!(names(&ask(&newer, query))[0], names(&before)[1]);
}

#[test]
fn validation_turns_the_counts_on_only_where_they_help() {
    // Too slow to learn anything, the network leaves it all to the counts.
    let (trainer, index) = (tiny().learning_rate(1e-9).epochs(1), index_of(&catalog()));
    let walk = |user: usize| Vec::from_iter((0..6).map(|step| (user + 4 * step) % LOGGED));
    let users: Vec<_> = (0..LOGGED).map(walk).collect();
    let folder = trained(&trainer, &index, &log_of(&users));
    let model = Recommender::open(&folder, &device()).unwrap();
    let report = Evaluation::new().run(&model, &log_of(&users), |_, _| ()).unwrap();
    assert_eq!(report.model.recall_at_5, 1.0);
    assert!(note(folder.path())["counts"]["weight"].as_f64() > Some(0.0));

    // Now no validation item has followed anything.
    let users: Vec<_> = users.iter().map(|user| [&user[..], &[28, 29]].concat()).collect();
    let counts = &note(trained(&trainer, &index, &log_of(&users)).path())["counts"];
    assert_eq!((&counts["weight"], &counts["own_weight"]), (&json!(0.0), &json!(0.0)));
}

/// Item 0 is followed by each of the next 300.
fn star(index: &Index) -> TempDir {
    let users: Vec<_> = (1..=300).map(|item| vec![0, item, 0, 0]).collect();
    trained(&tiny().epochs(1).batch_size(600), index, &log_of(&users))
}

#[test]
fn the_files_follow_the_log_and_not_the_catalogue() {
    let catalog_of = |items: usize| {
        let row = |item| format!("i{item},{} {} {}\n", item % 20, item / 20 % 20, item / 400);
        index_of(&format!("item,codes\n{}", String::from_iter((0..items).map(row))))
    };
    let (small, large) = (star(&catalog_of(800)), star(&catalog_of(8000)));
    assert_eq!(tensor_shape(large.path(), "items"), [301, 16]);
    assert_eq!(tensor_shape(large.path(), "followers.items"), [128]);
    for file in ["model.safetensors", "checkpoint.safetensors"] {
        let size = |folder: &TempDir| fs::metadata(folder.path().join(file)).unwrap().len();
        assert!(size(&large).abs_diff(size(&small)) < 100, "{file}");
    }
}
