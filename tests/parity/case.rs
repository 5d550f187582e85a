//! A seeded random search: its catalogue, its model, and the rules of three queries.

use burn_static::{DeviceIndex, Model, PackedMask, Rules, Scoring, device::TokenMap};
use rand::{
    RngExt, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, SliceRandom},
};

use crate::{
    fake::{Fake, random_row},
    naive::{Expected, Naive},
    paths::Path,
    properties::random_ids,
};

pub const QUERIES: [usize; 3] = [0, 1, 2];

/// The rules that a case draws from. Each has those before it too.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Kinds {
    None,
    Refusals,
    Boosts,
}

pub struct Case {
    pub seed: u64,
    pub naive: Naive,
    pub index: DeviceIndex,
    pub rules: Vec<Rules>,
    /// The same rules, as the oracles take them.
    pub plain: Vec<PlainRules>,
    /// For each level, the token of each code followed by the model's other tokens.
    tokens: Vec<Vec<u32>>,
}

#[derive(Debug)]
pub struct PlainRules {
    pub allows: Vec<bool>,
    pub prefix: Vec<u32>,
    pub boosts: Vec<f32>,
}

impl Case {
    pub fn new(path: &Path, seed: u64, kinds: Kinds) -> Self {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let vocab = *[2, 3, 7, 33, 70].choose(rng).unwrap();
        let (naive, (map, tokens)) = (random_search(rng, vocab), random_map(rng, vocab));
        let index = path.index(&naive.ids, vocab, seed as usize % 4).with_token_map(&map).unwrap();
        let (rules, plain) =
            QUERIES.map(|_| random_rules(rng, &naive.ids, &index, kinds)).into_iter().unzip();
        Self { seed, naive, index, rules, plain, tokens }
    }

    /// The logit of each code after `codes`, and then those of the model's other tokens.
    pub fn by_code(&self, query: usize, codes: &[u32]) -> Vec<f32> {
        let mut row = random_row(self.seed as usize * 8 + query, codes, self.tokens[0].len());
        for logit in row.iter_mut().filter(|logit| query == 2 && **logit < -3.0) {
            *logit = f32::NEG_INFINITY;
        }
        row
    }

    pub fn codes(&self, tokens: &[u32]) -> Vec<u32> {
        let code = |(token, level): (&u32, &Vec<u32>)| level.iter().position(|t| t == token);
        tokens.iter().zip(&self.tokens).map(|pair| code(pair).unwrap() as u32).collect()
    }

    /// The logits after a prefix, both in the model's numbering.
    pub fn by_token(&self, query: usize, prefix: &[u32]) -> Vec<f32> {
        let by_code = self.by_code(query, &self.codes(prefix));
        let mut row = by_code.clone();
        for (&token, logit) in self.tokens[prefix.len()].iter().zip(by_code) {
            row[token as usize] = logit;
        }
        row
    }

    pub fn model(&self) -> impl Model<usize> {
        Fake::new(|query, prefix: &[u32]| self.by_token(query, prefix))
    }

    /// What the naive beam search finds.
    pub fn expected(&self, query: usize) -> Expected {
        let PlainRules { allows, prefix, boosts } = &self.plain[query];
        let naive = Naive { boosts: boosts.clone(), ..self.naive.clone() };
        naive.run(|codes| self.by_code(query, codes), |item| allows[item], prefix)
    }
}

fn random_search(rng: &mut SmallRng, vocab: usize) -> Naive {
    let beam = *[1, 2, 5, 16, 130].choose(rng).unwrap();
    let levels = if rng.random_bool(0.3) { rng.random_range(1..4) } else { 0 };
    Naive {
        ids: random_ids(rng, vocab),
        beam,
        widths: (0..levels).map(|_| rng.random_range(1..20)).collect(),
        top_k: rng.random_bool(0.3).then(|| rng.random_range(1..=beam)),
        scoring: *[Scoring::Full, Scoring::Allowed].choose(rng).unwrap(),
        length_penalty: *[0.0, 0.0, 1.0, 2.0, -0.5].choose(rng).unwrap(),
        boosts: Vec::new(),
    }
}

/// The map, and for each level the token of each code followed by the model's other tokens.
fn random_map(rng: &mut SmallRng, vocab: usize) -> (TokenMap, Vec<Vec<u32>>) {
    let kind = rng.random_range(0..4);
    let columns = (vocab + if kind < 2 { rng.random_range(0..3) } else { 11 }) as u32;
    let mut tokens = vec![Vec::from_iter(0..columns); 5];
    let map = match kind {
        2 => {
            tokens.iter_mut().for_each(|level| level.rotate_left(rng.random_range(0..=11)));
            TokenMap::Offsets(tokens.iter().map(|level| level[0]).collect())
        }
        3 => {
            tokens.iter_mut().for_each(|level| level.shuffle(rng));
            TokenMap::Table(tokens.iter().map(|level| level[..vocab].to_vec()).collect())
        }
        _ => TokenMap::Same,
    };
    (map, tokens)
}

fn random_rules(
    rng: &mut SmallRng,
    ids: &[Vec<u32>],
    index: &DeviceIndex,
    kinds: Kinds,
) -> (Rules, PlainRules) {
    let (mut rules, items) = (Rules::new(), ids.len());
    let (mut allows, mut prefix, mut boosts) = (vec![true; items], Vec::new(), vec![0.0; items]);
    let some_items = |rng: &mut SmallRng, count: usize| -> Vec<u32> {
        (0..count).map(|_| rng.random_range(0..items as u32)).collect()
    };
    let mut filter = None;
    if kinds >= Kinds::Refusals && rng.random_bool(0.6) {
        let share = *[0.0, 0.2, 0.8, 0.8].choose(rng).unwrap();
        allows.fill_with(|| rng.random_bool(share));
        rules =
            rules.filter(filter.insert(index.filter(&PackedMask::from_bools(&allows)).unwrap()));
    }
    if kinds >= Kinds::Refusals && rng.random_bool(0.6) {
        let excluded = some_items(rng, items);
        excluded.iter().for_each(|&item| allows[item as usize] = false);
        rules = rules.exclude(excluded);
    }
    if kinds >= Kinds::Refusals && rng.random_bool(0.3) {
        prefix = ids.choose(rng).unwrap().clone();
        prefix.resize(rng.random_range(1..=3), 1);
    }
    if kinds >= Kinds::Refusals && rng.random_bool(0.25) {
        let listed = some_items(rng, items);
        (0..items).for_each(|item| allows[item] &= listed.contains(&(item as u32)));
        rules = rules.allow(listed);
    }
    // Few amounts, so that items which share an ID often share a boost too.
    let amounts = [&[0.0, 0.5, 7.25][..], &[-6.0, -0.25], &[-40.0, -1.5, 0.0, 3.0, 30.0]];
    if kinds >= Kinds::Boosts && rng.random_bool(0.5) {
        let amounts = amounts.choose(rng).unwrap();
        boosts.fill_with(|| *amounts.choose(rng).unwrap());
        let prepared_for = filter.as_ref().filter(|_| rng.random_bool(0.7));
        rules = rules.boost_by(&index.boosts(boosts.clone(), prepared_for).unwrap());
    }
    if kinds >= Kinds::Boosts && rng.random_bool(0.7) {
        let (amounts, count) = (amounts.choose(rng).unwrap(), *[2, items].choose(rng).unwrap());
        for item in some_items(rng, count) {
            let amount = *amounts.choose(rng).unwrap();
            boosts[item as usize] += amount;
            rules = rules.boost([(item, amount)]);
        }
    }
    (rules.prefix(prefix.clone()), PlainRules { allows, prefix, boosts })
}
