//! Predicting the next visit.

use burn_static::{
    retrieve::{Next, Query, Retriever, Search},
    train::FitOn,
};

use crate::support::{
    ITEMS, ask, committed, copy_of, device, index, log_of, names, pinned_shop, rewrite_weights,
    staples, tiny, trained, visits_csv,
};

fn visit(history: &[&str]) -> Query {
    Query::from_history(history.iter().copied()).next(Next::Visit)
}

/// Three visits of the first user, who took `i5` and `i6` once, and last.
const HISTORY: [&str; 8] = ["i0", "i9", "i0", "i9", "i0", "i9", "i5", "i6"];

#[test]
fn a_visit_has_what_the_user_often_buys_and_what_sells_now() {
    let folder = trained(&tiny().epochs(1).fit_on(FitOn::All), &index(), &log_of(&visits_csv(12)));
    let model = Retriever::open(&folder, None, &device()).unwrap();
    assert_eq!(staples(0), [0, 9]);
    let answer = ask(&model, visit(&HISTORY).top_k(2));
    assert!(["i0", "i9"].iter().all(|staple| names(&answer).contains(staple)), "{answer:?}");

    // i20 has sold more in all, but i21 has taken its place.
    let answer = ask(&model, visit(&[]).top_k(ITEMS));
    let place = |name| names(&answer).iter().position(|&other| other == name).unwrap();
    assert!(place("i21") == 0 && place("i20") > 10, "{:?}", names(&answer));
}

#[test]
fn any_search_under_any_filter_gives_the_best_of_the_whole_ranking_with_a_proof() {
    let model = pinned_shop();
    for history in [&HISTORY[..], &[], &["i23", "unknown"]] {
        let all = ask(model, visit(history).top_k(ITEMS)).hits;
        assert_eq!(all.len(), ITEMS);
        assert!(all.iter().all(|hit| hit.score < 0.0 && hit.score > -20.0), "{all:?}");
        for least in [0, 7, 19] {
            let is_allowed =
                |name: &str| name[1..].parse::<u32>().unwrap() >= least && name != "i9";
            let expected: Vec<_> = all.iter().filter(|hit| is_allowed(&hit.item)).take(3).collect();
            let query =
                visit(history).top_k(3).matching(format!("price >= {least}")).exclude(["i9"]);
            for query in [query.clone().beam(3), query.search(Search::Exact)] {
                let answer = ask(model, query);
                assert_eq!((answer.hits.len(), answer.proven), (3, 3));
                for (got, expected) in answer.hits.iter().zip(&expected) {
                    let own = all.iter().find(|hit| hit.item == got.item).unwrap();
                    assert!(is_allowed(&got.item) && (own.score - got.score).abs() < 1e-4);
                    assert!((got.score - expected.score).abs() < 1e-4, "{got:?}, {expected:?}");
                }
            }
        }
    }
}

#[test]
fn queries_for_an_item_and_for_a_visit_share_a_batch_and_the_default_is_the_item() {
    let item = Query::from_history(HISTORY);
    let queries = [visit(&HISTORY), item.clone(), visit(&["i3"]), item.next(Next::Item)];
    let together: Vec<_> =
        pinned_shop().retrieve(&queries).into_iter().map(Result::unwrap).collect();
    for (answer, query) in together.iter().zip(queries) {
        assert_eq!(names(answer), names(&ask(pinned_shop(), query)));
    }
    assert_eq!(names(&together[1]), names(&together[3]));
    assert_ne!(names(&together[0]), names(&together[1]));
}

#[test]
fn a_model_whose_log_had_no_dates_refuses_a_visit() {
    let query = Query::from_json(br#"{"history": ["i3"], "next": "visit"}"#).unwrap();
    let error = committed().retrieve_one(&query).unwrap_err();
    assert!(error.field() == Some("next") && error.to_string().contains("dates"), "{error}");
    let error = Query::from_json(br#"{"history": [], "next": "week"}"#).unwrap_err();
    assert_eq!(error.field(), Some("next"));
}

#[test]
fn a_folder_of_version_4_gives_the_results_that_it_gave_when_it_was_written() {
    let best = |query: Query| {
        let hit = ask(pinned_shop(), query).hits.remove(0);
        format!("{} {:.2}", hit.item, hit.score)
    };
    let got =
        [visit(&HISTORY), Query::from_history(HISTORY), Query::from_history(["i23"])].map(best);
    assert_eq!(got, ["i0 -0.05", "i20 -1.32", "i22 -2.37"]);
}

#[test]
fn damaged_arrays_of_visits_are_refused() {
    for name in ["visits.scorer", "visits.sales", "neighbours.items", "neighbours.weights"] {
        let folder = copy_of("model-v4");
        rewrite_weights(folder.path(), |_, all| all.get_mut(name).unwrap().fill(255));
        let error = Retriever::open(&folder, None, &device()).unwrap_err().to_string();
        assert!(error.contains("out of range"), "{name}: {error}");
    }
}

#[test]
fn a_stray_date_far_ahead_changes_no_visit() {
    let [clean, stray] = ["", "x,u1,i3,2099-12-31\n"].map(|row| {
        let log = log_of(&(visits_csv(4) + row));
        let folder = trained(&tiny().epochs(1), &index(), &log);
        ask(&Retriever::open(&folder, None, &device()).unwrap(), visit(&HISTORY)).hits
    });
    assert_eq!(clean, stray);
}

#[test]
fn sampling_draws_each_allowed_item_by_its_chance() {
    let query = visit(&HISTORY).top_k(ITEMS).exclude(["i0"]);
    let chances = ask(pinned_shop(), query.clone()).hits;
    let total: f32 = chances.iter().map(|hit| hit.score.exp()).sum();
    let mut drawn = query;
    drawn.seed = Some(1);
    let hits = ask(pinned_shop(), drawn).hits;
    assert_eq!(hits.len(), ITEMS - 1);
    for hit in hits {
        let chance = chances.iter().find(|other| other.item == hit.item).unwrap().score;
        assert!((hit.log_prob - (chance - total.ln())).abs() < 1e-3, "{hit:?}");
    }
}
