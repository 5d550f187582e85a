//! One evaluation for any model, on a model whose ranking is known.

use burn::tensor::{Tensor, TensorData};
use burn_static::{
    Catalog, ErrorKind, Index, Model, ModelError, Step,
    retrieve::{InputKind, Query, QueryError, Retriever, Search, Servable},
    train::{
        Dataset, Evaluation, InteractionOptions, Interactions, Measurement, Metrics, MetricsAt,
        PairOptions, Pairs, Split,
    },
};
use tempfile::TempDir;

use crate::{
    failure::assert_fails,
    fixture::{assert_says, device},
};

const CODES: usize = 60;

/// Likes a lower code better, whatever the query.
#[derive(Clone)]
struct Lowest;

impl Model<()> for Lowest {
    type State = ();

    fn start(&self, _: &[()]) -> Result<(), ModelError> {
        Ok(())
    }

    fn logits(&self, _: &mut (), step: &Step) -> Result<Tensor<2>, ModelError> {
        let (rows, row) = (step.batch() * step.beams(), (0..CODES).map(|code| code as f32 * -0.1));
        let logits = TensorData::new(Vec::from_iter(row).repeat(rows), [rows, CODES]);
        Ok(Tensor::from_data(logits, &device()))
    }
}

impl Servable for Lowest {
    type Input = ();
    const INPUT: InputKind = InputKind::TextAndHistory;

    fn input(&self, query: &Query, _: &Index) -> Result<(), QueryError> {
        match query.history.iter().flatten().chain(&query.text).any(|name| name == "poison") {
            true => Err(QueryError::malformed("it is poisoned")),
            false => Ok(()),
        }
    }
}

/// Item `i7` has the ID 7. `twins` more items, from `t0` on, share the ID of `i1`.
fn retriever(twins: usize) -> Retriever {
    let own = (0..CODES as u32).map(|code| (format!("i{code}"), [code]));
    let items = own.chain((0..twins).map(|twin| (format!("t{twin}"), [1])));
    let index = Index::build(&Catalog::from_items(items).unwrap()).unwrap();
    Retriever::new(Lowest, &index, &device()).unwrap()
}

fn log(users: &[&str]) -> Interactions {
    Interactions::from_sequences(users.iter().map(|user| user.split(' ')))
}

fn measure<'a>(with: Evaluation, twins: usize, data: impl Into<Dataset<'a>>) -> Measurement {
    with.measure(&retriever(twins), data, |_, _| ()).unwrap()
}

/// `ranks` count from 1, and a miss is `None`.
#[track_caller]
fn assert_ranks(got: &MetricsAt, k: usize, ranks: &[Option<usize>]) {
    let found = || ranks.iter().flatten().filter(|&&rank| rank <= k);
    let gains: f64 = found().map(|&rank| 1.0 / (rank as f64 + 1.0).log2()).sum();
    let (recall, ndcg) = (found().count() as f64 / ranks.len() as f64, gains / ranks.len() as f64);
    let error = (got.recall(k).unwrap() - recall).abs() + (got.ndcg(k).unwrap() - ndcg).abs();
    assert!(error < 1e-12, "{got:?} at {k}, not {recall} and {ndcg}");
}

#[test]
fn a_shared_id_takes_one_place_by_id_however_many_items_it_has() {
    let data = log(&["i5 i0", "i5 t1", "i5 t2999", "i5 i9", "i5 i49", "i5 i50", "i5 gone"]);
    for search in [Search::Beam, Search::Exact] {
        let found = measure(Evaluation::new().at([2, 50]).search(search), 3000, &data);
        assert_eq!((found.beam, found.search, found.queries), (50, search, 7));
        for k in [2, 5, 10, 50] {
            assert_ranks(&found.by_item, k, &[Some(1), Some(4), None, None, None, None, None]);
            let by_id = [Some(1), Some(2), Some(2), Some(10), Some(50), Some(51), None];
            assert_ranks(&found.by_id, k, &by_id);
        }
        assert_eq!((found.by_id.recall(1), found.by_id.recall(3)), (Some(1.0 / 7.0), None));
    }
}

#[test]
fn an_id_is_left_out_only_when_all_its_items_are_seen() {
    let data = log(&["i1 i2", "i1 t0 i2", "i0 i1 i1", "i1 t0 i1"]);
    let found = measure(Evaluation::new().exclude_seen(true), 1, &data);
    assert_ranks(&found.by_item, 10, &[Some(3), Some(2), None, None]);
    assert_ranks(&found.by_id, 10, &[Some(3), Some(2), Some(1), None]);
}

#[test]
fn any_model_gets_baselines_at_every_cutoff_and_the_default_beam_is_its_own() {
    let (data, mut progress) = (log(&["i40 i30 i40 i30", "i40 i20"]), Vec::new());
    let found = Evaluation::new().at([15]).measure(&retriever(0), &data, |done, all| {
        progress.push((done, all));
    });
    let found = found.unwrap();
    assert_eq!((found.beam, found.users, found.unconstrained), (20, Some(2), None));
    assert_eq!(progress, [(2, 2)]);
    // By count: i40, i30, and then the catalogue's order.
    let baselines = measure(Evaluation::new().at([30]), 0, &data).baselines.unwrap();
    assert_ranks(&baselines.popularity, 30, &[Some(2), Some(23)]);
    assert_ranks(&baselines.transitions, 30, &[Some(1), Some(23)]);
}

#[test]
fn every_row_of_a_test_file_is_a_case_in_any_split() {
    let text = "user,history,target\nann,i5,i0\nann,i5 i0,i2\nann,i5 i0 i2,i30\n";
    let rows = InteractionOptions::new().test_file().read_from(text.as_bytes(), "t.csv").unwrap();
    for split in [Split::Test, Split::Validation] {
        let found = measure(Evaluation::new().split(split).exclude_seen(true), 0, &rows);
        assert_ranks(&found.by_item, 10, &[Some(1), Some(2), None]);
        assert_eq!((found.queries, found.split), (3, None));
        // Only i5 is counted, and is seen. The others follow in catalogue order.
        assert_ranks(&found.baselines.unwrap().transitions, 10, &[Some(1), Some(2), None]);
    }
}

#[test]
fn right_items_that_share_an_id_are_one_answer_with_their_best_grade() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("pairs.csv");
    std::fs::write(&file, "query,item,grade\nq,i1,1\nq,t0,3\nq,i2,1\nq,gone,2\n").unwrap();
    let pairs = PairOptions::new().read(file).unwrap();
    let found = measure(Evaluation::new().at([3]), 1, &pairs);
    assert_eq!((found.queries, found.pairs, found.unknown_pairs), (1, Some(4), Some(1)));

    let (second, third) = (1.0 / 3f64.log2(), 0.5);
    let ideal = 3.0 + 2.0 * second + third;
    assert_eq!((found.by_item.recall(3), found.by_id.recall(3)), (Some(0.5), Some(2.0 / 3.0)));
    assert!((found.by_item.ndcg(3).unwrap() - (second + 3.0 * third) / ideal).abs() < 1e-12);
    assert!((found.by_id.ndcg(3).unwrap() - (3.0 * second + third) / ideal).abs() < 1e-12);

    let mut done = 0;
    let five = pairs.evaluate(&retriever(1), 20, |pairs| done = pairs).unwrap();
    assert_eq!((five, done), (Metrics::from(found.by_item), 4));
}

#[test]
fn a_bad_setting_or_case_is_named() {
    let (data, pairs) = (log(&["i1 i2"]), Pairs::from_iter([("a", "i1"), ("poison", "i2")]));
    let (new, poisoned) = (Evaluation::new, log(&["i1", "i1 i2", "i0 poison i2 i3"]));
    let (none, long) = (Pairs::default(), Pairs::from_iter([("x".repeat(70_000), "i1")]));
    let cases: [(Evaluation, Dataset, &str); 11] = [
        (new().at([50]).beam(49), (&data).into(), "beam width must be from 50 to 1024, got 49"),
        (new().at([1]).beam(9), (&data).into(), "beam width must be from 10"),
        (new().at([0]), (&data).into(), "a cut-off must be from 1 to 1024, got 0"),
        (new().at([1025]), (&data).into(), "a cut-off must be from 1 to 1024"),
        (new().at(1..=21), (&data).into(), "the number of cut-offs"),
        (new().cold_start(true), (&data).into(), "must be a recommender"),
        (new().exclude_seen(true), (&pairs).into(), "must be a log"),
        (new(), (&none).into(), "the number of pairs"),
        (new(), (&long).into(), "text: has 70000 bytes"),
        (new(), (&pairs).into(), "\"poison\": it is poisoned"),
        (new().split(Split::Validation), (&poisoned).into(), "user number 3: it is poisoned"),
    ];
    for (evaluation, data, message) in cases {
        assert_says(evaluation.measure(&retriever(0), data, |_, _| ()).unwrap_err(), &[message]);
    }
    let newcomer = new().measure(&retriever(0), &log(&["poison i1"]), |_, _| ()).unwrap();
    assert_eq!((newcomer.queries, newcomer.by_item.recall(10)), (1, Some(0.0)));
    let strangers = new().measure(&retriever(0), &log(&["a b"]), |_, _| ());
    assert_fails(strangers, ErrorKind::Mismatch, "no item of the interactions is in");
}
