//! Caps and quotas, against a greedy pass over every item's score.

use std::{collections::BTreeSet, path::PathBuf};

use burn::tensor::{DType, Tensor, TensorData};
use burn_static::{
    DeviceIndex, Index, Model, ModelError, Step,
    catalog::ReadOptions,
    retrieve::{Answer, InputKind, ItemHit, Query, QueryError, Retriever, Search, Servable},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};

use crate::paths::{Path, on_each_path};

const VOCAB: usize = 6;
/// Rounding may decide between scores that are closer than this.
const CLOSE: f32 = 2e-5;

/// Its logits are a hash of the query's text, the node and the token.
#[derive(Clone)]
struct Scrambled {
    is_fused: bool,
}

impl Model<u64> for Scrambled {
    type State = Vec<u64>;

    fn start(&self, seeds: &[u64]) -> Result<Vec<u64>, ModelError> {
        Ok(seeds.to_vec())
    }

    fn logits(&self, seeds: &mut Vec<u64>, step: &Step) -> Result<Tensor<2>, ModelError> {
        let mut values = Vec::new();
        for (row, &node) in step.to_host()?.nodes().iter().enumerate() {
            let mut random = SmallRng::seed_from_u64(seeds[row / step.beams()] << 32 ^ node as u64);
            values.extend((0..VOCAB).map(|_| random.random_range(-3.0..3.0f32)));
        }
        let data = TensorData::new(values, [step.rows(), VOCAB]);
        Ok(Tensor::from_data(data, (step.index().device(), DType::F32)))
    }
}

impl Servable for Scrambled {
    type Input = u64;

    const INPUT: InputKind = InputKind::History;

    fn input(&self, query: &Query, _: &Index) -> Result<u64, QueryError> {
        Ok(query.history.iter().flatten().flat_map(|name| name.bytes()).map(u64::from).sum())
    }

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        Ok(if self.is_fused { index } else { index.portable() })
    }
}

/// Item `n` is called `i{n}`. A family follows the first code, as categories do. A brand has two items,
/// and some items have none.
fn index_of(ids: &[Vec<u32>]) -> Index {
    let mut csv = String::from("item_id,semantic_id,family,brand,size\n");
    for (item, id) in ids.iter().enumerate() {
        let codes = Vec::from_iter(id.iter().map(u32::to_string)).join(" ");
        let brand = if item % 7 == 0 { String::new() } else { format!("b{}", item / 2) };
        csv += &format!("i{item},{codes},f{},{brand},{}\n", id[0] % 5, item % 23);
    }
    Index::build(&ReadOptions::new().read_from(csv.as_bytes(), "items.csv").unwrap()).unwrap()
}

/// A quota's condition is `size < N` or `size > N`.
fn meets(hit: &ItemHit, condition: &str) -> bool {
    let (size, limit) = (hit.attributes["size"].as_f64(), condition.rsplit(' ').next());
    let (size, limit) = (size.unwrap(), limit.unwrap().parse::<f64>().unwrap());
    if condition.contains('<') { size < limit } else { size > limit }
}

fn fits_caps(query: &Query, list: &[&ItemHit], hit: &ItemHit) -> bool {
    query.caps.iter().flatten().all(|(attribute, &most)| {
        let own = hit.attributes.get(attribute);
        let same = list.iter().filter(|other| other.attributes.get(attribute) == own);
        own.is_none() || same.count() < most
    })
}

fn greedy<'a>(query: &Query, ranking: &'a [ItemHit]) -> Vec<&'a ItemHit> {
    let (mut list, mut quotas) = (Vec::new(), query.quotas.clone().unwrap_or_default());
    while list.len() < query.top_k.unwrap() {
        let missing: usize = quotas.iter().map(|quota| quota.at_least).sum();
        let is_kept = list.len() + missing == query.top_k.unwrap();
        let helps = |hit| quotas.iter().any(|it| it.at_least > 0 && meets(hit, &it.condition));
        let is_open = |hit: &&ItemHit| !list.contains(hit) && fits_caps(query, &list, hit);
        match ranking.iter().filter(is_open).find(|hit| !is_kept || helps(hit)) {
            Some(hit) => {
                for quota in quotas.iter_mut().filter(|quota| meets(hit, &quota.condition)) {
                    quota.at_least = quota.at_least.saturating_sub(1);
                }
                list.push(hit);
            }
            None if is_kept => quotas.clear(),
            None => break,
        }
    }
    ranking.iter().filter(|hit| list.contains(hit)).collect()
}

fn names<'a>(hits: impl IntoIterator<Item = &'a ItemHit>) -> Vec<&'a str> {
    hits.into_iter().map(|hit| hit.item.as_str()).collect()
}

/// A query with some of the other rules, and without a search.
fn draw_rules(random: &mut SmallRng, mut query: Value, items: usize) -> Query {
    let name = |random: &mut SmallRng| format!("i{}", random.random_range(0..items));
    let some = |random: &mut SmallRng, count| Vec::from_iter((0..count).map(|_| name(random)));
    let rules = [
        ("where", json!("size != 3 and family != f1")),
        ("exclude", json!(some(random, 5))),
        ("allow", json!(some(random, items / 2))),
        ("boost", json!({name(random): 4.0})),
        ("boost_by", json!({"attribute": "size", "weight": -0.0625})),
        ("exclude_seen", json!(true)),
    ];
    // A long history is left out by a filter, and a short one by exclusions.
    if let Some(history) = query.get_mut("history").filter(|_| random.random_bool(0.3)) {
        *history = json!(some(random, items / 2));
        query["exclude_seen"] = json!(true);
    }
    for (field, value) in rules.into_iter().filter(|_| random.random_bool(0.25)) {
        query[field] = value;
    }
    serde_json::from_value(query).unwrap()
}

fn draw_selection(random: &mut SmallRng, query: Query) -> Query {
    let top_k = random.random_range(3..=12);
    let mut query = query.top_k(top_k);
    for (attribute, most) in [("family", 3), ("brand", 1), ("size", 2)] {
        if random.random_bool(0.5) {
            query = query.cap(attribute, random.random_range(1..=most));
        }
    }
    // They overlap, and nothing meets the last.
    let mut places = top_k;
    for condition in ["size < 1", "size < 3", "size > 20", "size > 99"] {
        if places > 0 && random.random_bool(0.4) {
            let at_least = random.random_range(1..=places.min(3));
            (query, places) = (query.quota(condition, at_least), places - at_least);
        }
    }
    if query.caps.is_none() && query.quotas.is_none() { query.cap("family", 2) } else { query }
}

/// Its hits are allowed and keep the caps, and it is short only if no other item fits them.
#[track_caller]
fn assert_sound(query: &Query, answer: &Answer, all: &[ItemHit]) {
    let mut list = Vec::new();
    for hit in &answer.hits {
        let own = all.iter().find(|own| own.item == hit.item).expect("the item is allowed");
        assert!(!list.contains(&own) && fits_caps(query, &list, own), "{query:?}: {answer:?}");
        list.push(own);
    }
    let has_room_for = |hit| !list.contains(&hit) && fits_caps(query, &list, hit);
    let is_full = list.len() == query.top_k.unwrap();
    assert!(is_full || !all.iter().any(has_room_for), "{query:?} is short: {answer:?}");
    for quota in query.quotas.iter().flatten() {
        let met = list.iter().filter(|hit| meets(hit, &quota.condition)).count();
        let has_more = all.iter().any(|hit| meets(hit, &quota.condition) && has_room_for(hit));
        assert!(met >= quota.at_least || !has_more, "{query:?} misses {quota:?}: {answer:?}");
    }
    assert!(answer.hits.is_sorted_by(|a, b| a.score >= b.score));
}

/// Checks so many `cases`, each under every search in one batch. Gives how many lists were not
/// proven whole.
fn check(retriever: &Retriever, input: &Value, cases: u64, samples: bool) -> usize {
    let items = retriever.index().items().len();
    let (mut compared, mut unproven) = (0, 0);
    for seed in 0..cases {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut input = input.clone();
        input.get_mut("history").into_iter().for_each(|it| it[0] = json!(format!("i{seed}")));
        let plain = draw_rules(&mut random, input, items);
        let all =
            retriever.retrieve_one(&plain.clone().top_k(items).search(Search::Exact)).unwrap();
        assert_eq!(all.proven, all.hits.len());

        let query = draw_selection(&mut random, plain);
        let (exact, top_k) = (query.clone().search(Search::Exact), query.top_k.unwrap());
        let mut queries = vec![exact.clone(), exact, query.clone().beam(top_k), query.clone()];
        queries[1].budget = Some(3);
        queries[3].widths = Some(vec![1, 2]);
        if samples && query.boost.is_none() && query.boost_by.is_none() {
            queries.push(query.clone());
            queries[4].seed = Some(seed);
        }
        let answers = Vec::from_iter(retriever.retrieve(&queries).into_iter().map(Result::unwrap));
        queries.iter().zip(&answers).for_each(|(query, it)| assert_sound(query, it, &all.hits));
        assert_eq!(answers[0].proven, answers[0].hits.len(), "{query:?}");
        assert!(answers.get(4).is_none_or(|drawn| drawn.proven == 0));
        unproven += answers[..4].iter().filter(|it| it.proven < it.hits.len()).count();

        let mut gaps = all.hits.windows(2).map(|pair| pair[0].score - pair[1].score);
        if gaps.any(|gap| gap > 0.0 && gap < CLOSE) {
            continue;
        }
        let expected = names(greedy(&query, &all.hits));
        assert_eq!(names(&answers[0].hits), expected, "{query:?}");
        for (query, Answer { hits, proven, .. }) in queries.iter().zip(&answers) {
            assert_eq!(names(&hits[..*proven]), expected[..*proven], "{query:?}");
        }
        compared += 1;
    }
    assert!(2 * compared >= cases, "only {compared} of {cases} were compared");
    unproven
}

fn scrambled(path: &Path, ids: &[Vec<u32>]) -> Retriever {
    Retriever::new(Scrambled { is_fused: path.fused }, &index_of(ids), &path.device).unwrap()
}

#[test]
fn a_model_of_logits_gets_the_greedy_list() {
    // Some items share an ID.
    let mut random = SmallRng::seed_from_u64(0);
    let id = |_| Vec::from_iter((0..3).map(|_| random.random_range(0..VOCAB as u32)));
    let ids = Vec::from_iter((0..200).map(id));
    on_each_path(|path| {
        let cases = path.cases(if path.is_gpu() { 16 } else { 48 });
        let unproven = check(&scrambled(path, &ids), &json!({"history": ["", "i7"]}), cases, true);
        assert!(unproven > 0, "no search was narrow enough to try a proof");
    });
}

#[test]
fn ids_of_mixed_length_get_the_greedy_list() {
    let ids = (0..90).map(|n| [n % 6, n / 6 % 5, n / 30][..1 + n as usize % 7 % 3].to_vec());
    let (ids, input) = (Vec::from_iter(ids), json!({"history": [""]}));
    on_each_path(|path| _ = check(&scrambled(path, &ids), &input, path.cases(12), false));
}

#[test]
fn the_recommender_gets_the_greedy_list() {
    let folder = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/train/fixtures/model-v4");
    let index = index_of(&Vec::from_iter((0..24).map(|n| vec![n / 6, n % 3, n % 2])));
    on_each_path(|path| {
        for next in ["item", "visit"].into_iter().filter(|_| path.fused) {
            let retriever = Retriever::open(&folder, Some(&index), &path.device).unwrap();
            check(&retriever, &json!({"history": ["", "i9"], "next": next}), 10, true);
        }
    });
}

#[cfg(feature = "checkpoints")]
#[test]
fn a_checkpoint_gets_the_greedy_list() {
    use burn_static::retrieve::Precision;

    use crate::checkpoints::Recorded;

    on_each_path(|path| {
        for name in ["qwen3", "t5-original"].into_iter().filter(|_| path.fused) {
            let recorded = Recorded::new(name);
            let model = recorded.open(path, Precision::F32);
            let index = model.tokenizer().label(index_of(&recorded.ids));
            let retriever = Retriever::new(model, &index, &path.device).unwrap();
            check(&retriever, &json!({"text": "where is rome"}), 4, false);
        }
    });
}

/// Going down the drawn hits by their probability would nearly always give each family's likeliest.
#[test]
fn a_capped_draw_follows_the_probabilities() {
    let ids = Vec::from_iter((0..4).map(|code| vec![0, code]));
    let retriever = scrambled(&Path::reference(), &ids);
    let query = Query::from_history(["i0"]);
    let mut drawn = query.clone().cap("family", 1).top_k(1);
    drawn.temperature = Some(4.0);
    let draw = |seed| {
        let mut query = drawn.clone();
        query.seed = Some(seed);
        query
    };
    let answers = retriever.retrieve(&Vec::from_iter((0..400).map(draw)));
    let hits = Vec::from_iter(answers.into_iter().map(|answer| answer.unwrap().hits.remove(0)));
    assert_eq!(BTreeSet::from_iter(names(&hits)).len(), 4);
    for hit in &hits {
        let share = hits.iter().filter(|other| other.item == hit.item).count() as f32 / 400.0;
        assert!((share - hit.log_prob.exp()).abs() < 0.08, "{share} for {hit:?}");
    }
}
