//! A whole beam search on the device. The host uploads two plans, replays graphs, and reads the end.
//!
//! Every beam gets a row, live or not. The host knows all of that row beforehand but its token and its
//! parent, which the device takes from the step before.

use super::{
    calls::Calls,
    engine::Engine,
    tree::{NewPrefix, Tree},
};
use crate::{
    Error,
    kernel::{cube::FixedSearch, plan::Norm},
    models::transformer::prefix_cache::Prompt,
    search::schedule::{Next, Schedule, Searched},
};

pub(super) fn search(
    engine: &mut Engine,
    prompts: Vec<Prompt>,
    schedule: &Schedule,
    fixed: &FixedSearch,
) -> Result<Searched, Error> {
    let mut tree = Tree::new(prompts);
    let calls = plan(engine, &mut tree, schedule, fixed)?;
    engine.upload(calls)?;
    engine.selector.begin(fixed)?;

    let (mut next, mut done, mut calls) = (Next::Model, 0, 0);
    while next != Next::Stop && done < schedule.plans.len() {
        if next == Next::Model {
            engine.run()?;
            calls += 1;
        }
        engine.selector.step(fixed, done)?;
        if next == Next::Model {
            next = schedule.after(done, || engine.selector.status(fixed, done))?;
        }
        done += 1;
        // The engine is locked, so no other search can pass here.
        if schedule.watchers.are_over() {
            break;
        }
    }
    Ok(Searched { steps: engine.selector.outputs(fixed, done)?, calls })
}

/// The calls of every level, whether or not the search gets that far.
fn plan(
    engine: &mut Engine,
    tree: &mut Tree,
    schedule: &Schedule,
    fixed: &FixedSearch,
) -> Result<Calls, Error> {
    let (mut calls, mut earlier_rows_at) = (engine.new_calls(), None);
    let mut earlier = None;
    for (level, plan) in schedule.plans.iter().enumerate() {
        // Any prefix of the level before has the depth of the true parent.
        let beam = |row| NewPrefix {
            query: row / plan.beams,
            parent: earlier,
            token: 0,
            output: Some(row),
        };
        let beams = Vec::from_iter((0..plan.batch * plan.beams).map(beam));
        earlier = Some(tree.len());
        tree.plan(engine, &mut calls, &beams)?;

        let whole_row = 0..engine.model.vocab() as u32;
        calls.score(
            beams.len(),
            if plan.norm == Norm::Row { whole_row } else { schedule.index.tokens_of(level) },
        );
        let call = calls.last();
        if level > 0 {
            [call.beam_tokens, call.beam_parents] = fixed.beams_after(level - 1);
            call.parent_rows_at = earlier_rows_at.unwrap_or(call.parent_rows_at);
        }
        // A decoder-only model's first call is over the prompts, which are on no path.
        if level > 0 || engine.model.network.encoder.is_some() {
            earlier_rows_at = Some(call.rows_at);
        }
    }
    Ok(calls)
}
