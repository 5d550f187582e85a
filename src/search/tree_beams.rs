//! Beam search on the host, for a [`TreeModel`]. It keeps the beams that the kernels keep.

use super::{
    BeamSearch, Hit, Ranking, TreeModel, gates,
    hits::{self, Entry},
    options::Sampling,
    place::Place,
    resolved::{Child, Resolved},
    walk::{Replies, Reply, Walk},
};
use crate::{
    Error,
    device::DeviceIndex,
    index::Index,
    kernel::{noise, plan::FLOOR},
};

#[derive(Clone, Copy)]
struct Beam {
    place: Place,
    log_prob: f32,
    /// The value by which the beam is ranked.
    key: f32,
    /// The number of its parent's prefix, and after [`Query::ask`] of its own. A beam that needs
    /// the model no more has none.
    prefix: Option<usize>,
}

struct Query<'a> {
    search: &'a BeamSearch,
    index: &'a Index,
    number: usize,
    rules: Resolved,
    /// Best first.
    beams: Vec<Beam>,
    found: Vec<Entry<'a, Place>>,
    /// The best score that a dropped candidate could have led to.
    unseen: f32,
    rows: usize,
    calls: usize,
}

pub(super) fn run<Q>(
    search: &BeamSearch,
    model: &(impl TreeModel<Q> + ?Sized),
    inputs: &[Q],
    on: &DeviceIndex,
    rules: Vec<Result<Option<Resolved>, Error>>,
) -> Result<Vec<Result<Ranking, Error>>, Error> {
    let mut queries = Vec::with_capacity(rules.len());
    for (number, rules) in rules.into_iter().enumerate() {
        queries.push(rules.map(|rules| rules.map(|it| Query::new(search, on.index(), number, it))));
    }
    let (mut walk, mut tree) = (Walk::new(on, search.reads()), None);
    for level in 0..on.index().max_length() {
        for slot in &mut queries {
            match slot {
                Ok(Some(query)) if !query.beams.is_empty() && query.rules.is_over() => {
                    *slot = Err(Error::stopped());
                }
                Ok(Some(query)) => query.ask(&mut walk),
                _ => {}
            }
        }
        let rules = queries.iter().map(|slot| Some(&slot.as_ref().ok()?.as_ref()?.rules));
        let replies = walk.call(model, inputs, &Vec::from_iter(rules), &mut tree)?;
        for slot in &mut queries {
            if let Ok(Some(query)) = slot
                && let Err(error) = query.advance(level, &replies)
            {
                *slot = Err(error);
            }
        }
    }
    let finish = |query: Option<Query>| query.map(Query::finish).unwrap_or_default();
    Ok(queries.into_iter().map(|query| query.map(finish)).collect())
}

impl<'a> Query<'a> {
    fn new(search: &'a BeamSearch, index: &'a Index, number: usize, rules: Resolved) -> Self {
        let beams = vec![Beam { place: Place::ROOT, log_prob: 0.0, key: 0.0, prefix: None }];
        let (found, unseen) = (Vec::new(), search.unseen_at_first());
        Self { search, index, number, rules, beams, found, unseen, rows: 0, calls: 0 }
    }

    /// Drops the hopeless beams, and adds those that need the model to the next call. A beam at
    /// which an ID ends has that hit still to give, since the model may score stopping there.
    fn ask(&mut self, walk: &mut Walk) {
        let (search, index) = (self.search, self.index);
        hits::keep_best(&mut self.found, search.hits());
        let bar = self.found.get(search.hits() - 1).map_or(f32::NEG_INFINITY, |last| last.score);
        self.beams.retain(|beam| {
            let length = beam.place.depth + usize::from(!beam.place.ends_id(index));
            search.best_below(beam.key, length, index) >= bar
        });
        let before = self.rows;
        for beam in &mut self.beams {
            // The root is always asked for, so that the model can refuse a query or the index.
            let is_free = beam.place != Place::ROOT && walk.free_leaf(beam.place).is_some();
            beam.prefix = (!is_free).then(|| walk.add(self.number, beam.prefix, beam.place));
            self.rows += usize::from(!is_free);
        }
        self.calls += usize::from(self.rows > before);
    }

    fn advance(&mut self, level: usize, replies: &Replies) -> Result<(), Error> {
        let (search, index, no_choice) = (self.search, self.index, Reply::default());
        let mut candidates = Vec::new();
        for beam in std::mem::take(&mut self.beams) {
            let reply = beam.prefix.map_or(&no_choice, |number| replies.of(number));
            if reply.is_faulty() {
                return Err(Error::not_finite(self.number, level));
            }
            self.record(beam, reply);
            match search.sampling {
                Some(sampling) => self.draw(beam, reply, sampling, &mut candidates),
                None => {
                    candidates.extend(self.rules.children(index, beam.place).filter_map(|child| {
                        let log_prob = reply.child(beam.log_prob, child.nth)?;
                        let key = (log_prob + child.boost).max(FLOOR);
                        Some(Beam { place: child.place, log_prob, key, prefix: beam.prefix })
                    }))
                }
            }
        }
        if candidates.len() > search.width(level) {
            // Only those that are kept, and the best that is not, need sorting.
            let mut keys: Vec<f32> = candidates.iter().map(|beam| beam.key).collect();
            let least = *keys.select_nth_unstable_by(search.width(level), |a, b| b.total_cmp(a)).1;
            candidates.retain(|beam| beam.key >= least);
        }
        // Stable, so the earlier beam and then the lower code win a tie.
        candidates.sort_by(|a, b| b.key.partial_cmp(&a.key).unwrap_or(std::cmp::Ordering::Equal));
        if let Some(dropped) = candidates.get(search.width(level)) {
            self.unseen = self.unseen.max(search.best_below(dropped.key, level + 1, index));
        }
        candidates.truncate(search.width(level));
        for beam in candidates {
            match beam.place.is_leaf(index) {
                true => self.record(beam, &no_choice),
                false => self.beams.push(beam),
            }
        }
        Ok(())
    }

    /// Adds the hits of the ID that ends at `beam`, if one does.
    fn record(&mut self, beam: Beam, reply: &Reply) {
        let (place, rules) = (beam.place, &self.rules);
        let Some(log_prob) = reply.stop(beam.log_prob) else { return };
        if place.depth >= rules.forced.len() {
            let rank = if self.search.sampling.is_some() { beam.key } else { log_prob };
            let score = self.search.penalty.at(place.depth).times(rank);
            let id = Entry::new(score, log_prob, place.items(self.index), place);
            id.split(rules, |entry| self.found.push(entry));
        }
    }

    /// Adds the beam's children with their perturbed scores, as `kernel/cpu/sample.rs` does.
    fn draw(&self, beam: Beam, reply: &Reply, sampling: Sampling, candidates: &mut Vec<Beam>) {
        let (rules, sharpness) = (&self.rules, sampling.temperature.recip());
        let with_logit = |child: Child| Some((child, reply.child(0.0, child.nth)?));
        let left: Vec<_> =
            rules.children_left(self.index, beam.place).filter_map(with_logit).collect();
        let normaliser = noise::tempered(left.iter().map(|&(_, logit)| logit), sharpness);
        let seed = gates::noise_key(sampling.seed, rules, self.number, beam.place.depth);

        let first = candidates.len();
        for &(child, logit) in left.iter().filter(|(child, _)| rules.follows_prefix(child)) {
            let log_prob = normaliser.score(beam.log_prob, logit, sharpness);
            let key = log_prob + noise::gumbel(child.edge, seed);
            candidates.push(Beam { place: child.place, log_prob, key, prefix: beam.prefix });
        }
        let best = candidates[first..].iter().fold(f32::MIN, |best, child| best.max(child.key));
        for child in &mut candidates[first..] {
            child.key = noise::condition(beam.key, child.key, best);
        }
    }

    fn finish(mut self) -> Ranking {
        hits::keep_best(&mut self.found, self.search.hits());
        let spell = |entry: &Entry<Place>| Hit::new(entry.at.id(self.index), entry, &self.rules);
        let mut hits: Vec<_> = self.found.iter().map(spell).collect();
        if self.search.sampling.is_some() {
            hits::order_drawn(&mut hits);
        }
        Ranking::new(hits, self.unseen, self.rows, self.calls)
    }
}
