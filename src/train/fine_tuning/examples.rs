//! What a checkpoint is taught: queries, each with an item.

use std::ops::Range;

use rand::seq::SliceRandom;
use rayon::prelude::*;

use crate::{
    Error, Index,
    models::{dropout::Random, transformer::training::batch::Example},
    retrieve::{Checkpoint, InputKind, MAX_HISTORY, Query, Servable},
    table::excerpt,
    train::{Dataset, Interactions, Pairs, pairs::Pair},
};

/// Prompts are made a batch at a time, since those of a log would take far more memory than it.
pub(super) struct Examples<'a> {
    model: &'a Checkpoint,
    index: &'a Index,
    /// Each question, and the item that answers it.
    all: Vec<(Question<'a>, u32)>,
    /// The examples that stay together in every order, because a decoder learns them from one sequence.
    runs: Vec<Range<usize>>,
    /// Tells this data from other data, whatever file it came from.
    pub fingerprint: String,
}

enum Question<'a> {
    Pair(&'a Pair),
    History { log: &'a Interactions, before: &'a [u32] },
}

impl<'a> Examples<'a> {
    pub fn new(model: &'a Checkpoint, data: Dataset<'a>, index: &'a Index) -> Result<Self, Error> {
        let mut examples =
            Self { model, index, all: Vec::new(), runs: Vec::new(), fingerprint: String::new() };
        match (data, model.input_kind()) {
            (Dataset::Log(_), InputKind::Text) => {
                return Err(Error::input("a log needs a prompt that reads `history`"));
            }
            (Dataset::Pairs(pairs), _) => examples.add_pairs(pairs)?,
            (Dataset::Log(log), _) => examples.add_log(log)?,
        }
        Ok(examples)
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// The numbers of all examples, in an epoch's order.
    pub fn shuffled(&self, random: &mut Random) -> Vec<usize> {
        let mut runs = self.runs.clone();
        runs.shuffle(random);
        runs.into_iter().flatten().collect()
    }

    /// The tokens of the examples with these numbers.
    pub fn tokens(&self, chosen: &[usize]) -> Result<Vec<Example>, Error> {
        let examples: Vec<_> = chosen.par_iter().map(|&number| self.example(number)).collect();
        examples.into_iter().collect()
    }

    fn add_pairs(&mut self, pairs: &'a Pairs) -> Result<(), Error> {
        let mut known = Vec::new();
        for pair in &pairs.pairs {
            let Some(item) = self.index.items().find(&pair.item) else { continue };
            self.all.push((Question::Pair(pair), item));
            known.push(pair);
        }
        if self.all.is_empty() {
            return Err(Error::input("no pair names an item of the index"));
        }
        self.runs = (0..self.all.len()).map(|at| at..at + 1).collect();
        self.fingerprint = fingerprint(pairs);
        check_queries(self.model, known, self.index)
    }

    /// Every known item that follows another, but each user's last two.
    fn add_log(&mut self, log: &'a Interactions) -> Result<(), Error> {
        log.check_overlap(self.index)?;
        let known = log.numbers_in(self.index);
        let mut users = Vec::new();
        for items in log.users() {
            let (first, mut has_history) = (self.all.len(), false);
            for (at, &item) in items[..items.len().saturating_sub(2)].iter().enumerate() {
                let Some(target) = known[item as usize] else { continue };
                if has_history {
                    let before = &items[at.saturating_sub(MAX_HISTORY)..at];
                    self.all.push((Question::History { log, before }, target));
                }
                has_history = true;
            }
            users.extend(Some(first..self.all.len()).filter(|user| !user.is_empty()));
        }
        self.fingerprint = log.fingerprint();
        if self.all.is_empty() {
            return Err(Error::nothing_to_learn());
        }
        self.check_items(known.into_iter().flatten().collect())?;

        let longest = users.iter().max_by_key(|user| user.len()).expect("there are examples");
        let nested = self.nested(longest.clone())?;
        for user in users {
            let end = user.end.min(user.start + nested);
            self.runs.push(user.start..end);
            self.runs.extend((end..user.end).map(|at| at..at + 1));
        }
        Ok(())
    }

    /// How many of a user's first examples each begin the next, as they do while the prompt only adds
    /// each new item's ID at its end.
    fn nested(&self, user: Range<usize>) -> Result<usize, Error> {
        if self.model.network.encoder.is_some() {
            return Ok(1);
        }
        let mut earlier = Vec::new();
        for (count, number) in user.clone().enumerate() {
            let input = self.example(number)?.input();
            if !input.starts_with(&earlier) {
                return Ok(count);
            }
            earlier = input;
        }
        Ok(user.len())
    }

    /// A long history loses its oldest items, so only one item alone can make a prompt too long.
    fn check_items(&self, items: Vec<u32>) -> Result<(), Error> {
        let unknown = self.model.tokenizer().token("<unk>");
        let count = |&item: &u32| {
            let name = self.index.items().name(item).unwrap_or_default();
            let refused = |cause| Error::input(format!("item {}: {cause}", excerpt(&name)));
            let prompt =
                self.model.input(&Query::from_history([&*name]), self.index).map_err(refused)?;
            Ok([prompt.iter().filter(|&&token| Some(token) == unknown).count(), prompt.len()])
        };
        let counts: Vec<Result<_, Error>> = items.par_iter().map(count).collect();
        let (mut unknowns, mut tokens) = (0, 0);
        for count in counts {
            let [own_unknowns, own_tokens] = count?;
            (unknowns, tokens) = (unknowns + own_unknowns, tokens + own_tokens);
        }
        if 2 * unknowns >= tokens {
            return Err(Error::input(
                "half or more of a prompt's tokens are <unk>: the tokenizer cannot spell it",
            ));
        }
        Ok(())
    }

    fn example(&self, number: usize) -> Result<Example, Error> {
        let (question, item) = &self.all[number];
        let query = match question {
            Question::Pair(pair) => pair.to_query(),
            Question::History { log, before } => {
                Query::from_history(before.iter().map(|&item| log.name(item)))
            }
        };
        let prompt = self.model.input(&query, self.index).map_err(|cause| {
            let item = excerpt(&self.index.items().name(*item).unwrap_or_default());
            Error::input(format!("an example of item {item}: {cause}"))
        })?;
        Ok(Example { prompt, id: self.index.id(*item).expect("the index has this item") })
    }
}

/// A query that is too long must not end the run hours after its start.
pub(super) fn check_queries(
    model: &Checkpoint,
    pairs: Vec<&Pair>,
    index: &Index,
) -> Result<(), Error> {
    if model.input_kind() == InputKind::History {
        return Err(Error::input("pairs need a prompt that reads `text`"));
    }
    let refused = pairs.par_iter().find_map_first(|pair| {
        let cause = model.check_query(&pair.to_query(), index).err()?;
        Some(Error::input(format!("query {}: {cause}", excerpt(&pair.query))))
    });
    refused.map_or(Ok(()), Err)
}

pub(super) fn fingerprint(pairs: &Pairs) -> String {
    let mut hasher = blake3::Hasher::new();
    let turns = pairs.messages().flatten().flatten().flat_map(|it| [&*it.role, &*it.content]);
    for text in pairs.iter().flat_map(<[_; 2]>::from).chain(turns) {
        hasher.update(&(text.len() as u64).to_le_bytes()).update(text.as_bytes());
    }
    hasher.finalize().to_hex()[..16].into()
}

#[cfg(all(test, feature = "flex"))]
#[test]
fn a_users_examples_stay_together_while_each_begins_the_next() {
    use crate::{Backend, Catalog, models::dropout::random, retrieve::ModelOptions};

    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/checkpoints/data/v5/qwen2");
    let log = Interactions::from_sequences([["a", "b", "a", "a", "b", "a", "b", "b"]; 2]);
    let latest = "{% for item in history[-3:] %}{{ item.id }}{% endfor %}";
    for (prompt, lengths) in [(latest.into(), &[3, 1, 1][..]), (format!("{latest}?"), &[1; 5])] {
        let options = ModelOptions::new().prompt(prompt);
        let model = options.open_checkpoint(folder, &Backend::Flex.device().unwrap()).unwrap();
        let codes = Catalog::from_items([("a", [0, 1]), ("b", [1, 2])]).unwrap();
        let (tokenizer, catalog, _) = model.tokenizer().with_codes_of(codes).unwrap();
        let index = tokenizer.label(Index::build(&catalog).unwrap());
        let model = model.with_tokenizer(tokenizer, 0).unwrap();
        let examples = Examples::new(&model, (&log).into(), &index).unwrap();
        assert_eq!(Vec::from_iter(examples.runs.iter().map(Range::len)), lengths.repeat(2));
        let mut order = examples.shuffled(&mut random(0, "order", 0));
        order.sort_unstable();
        assert_eq!(order, Vec::from_iter(0..10));
    }
}
