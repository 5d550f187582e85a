//! The ready models, with queries and answers in JSON.

use std::path::PathBuf;

use burn_static::{
    ExactSearch, Scoring,
    retrieve::{self, Answer, ModelOptions, Precision, Query, QueryError, Search},
};
use pyo3::prelude::*;
use serde::Deserialize;

use crate::{
    errors::{Error, ModelError, OrRaise},
    index::{Index, device},
    options::{parse, with},
    threads,
};

/// After Ctrl-C, the work ends with the current group of this many queries.
const QUERIES_AT_ONCE: usize = 64;

/// The flags of `burn-static retrieve`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Flags {
    search: Search,
    budget: Option<usize>,
    memory_mib: Option<usize>,
    blocked: Vec<String>,
    prompt: Option<String>,
    chat: Option<bool>,
    chat_variables: serde_json::Map<String, serde_json::Value>,
    suffix: Option<String>,
    max_tokens: Option<usize>,
    truncate: Option<bool>,
    scoring: Option<Scoring>,
    precision: Weights,
    base: Option<PathBuf>,
    use_fast: Option<bool>,
    trusted_prompts: bool,
    /// The file that the index was read from, whose blocked items hold.
    index_file: Option<PathBuf>,
}

/// The precisions that a CPU has.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Weights {
    F32,
    Int8,
}

#[pyclass(frozen, weakref, module = "burn_static._native")]
pub struct Retriever(retrieve::Retriever);

#[pymethods]
impl Retriever {
    /// `flags` is the JSON of [`Flags`].
    #[new]
    fn new(py: Python<'_>, model: PathBuf, index: Option<&Index>, flags: &str) -> PyResult<Self> {
        let flags: Flags = parse(flags).or_raise::<ModelError>()?;
        let most = ExactSearch::MAX_BUDGET;
        if let Some(budget) = flags.budget.filter(|budget| !(1..=most).contains(budget)) {
            return Err(ModelError::new_err(format!(
                "budget: must be from 1 to {most}, got {budget}"
            )));
        }
        let options = ModelOptions::new().chat_variables(flags.chat_variables);
        let mut options = options.precision(match flags.precision {
            Weights::F32 => Precision::F32,
            Weights::Int8 => Precision::Int8,
        });
        options = with(options, flags.prompt, ModelOptions::prompt);
        options = with(options, flags.chat, ModelOptions::chat);
        options = with(options, flags.suffix, ModelOptions::suffix);
        options = with(options, flags.max_tokens, ModelOptions::max_tokens);
        options = with(options, flags.truncate, ModelOptions::truncate);
        options = with(options, flags.scoring, ModelOptions::scoring);
        options = with(options, flags.base, ModelOptions::base);
        options = with(options, flags.use_fast, ModelOptions::use_fast);
        options = options.trusted_prompts(flags.trusted_prompts);

        let index = index.map(|index| index.host().clone());
        threads::run(py, move |_| {
            let mut opened =
                options.open(model, index.as_ref(), &device()?).or_raise::<ModelError>()?;
            if let Some(file) = flags.index_file {
                opened = opened.with_blocklist_of(file).or_raise::<ModelError>()?;
            }
            opened = with(opened, flags.budget, |it, rows| it.with_budget(rows));
            opened = with(opened, flags.memory_mib, |it, mib| {
                it.with_memory(mib.saturating_mul(1 << 20))
            });
            Ok(Self(opened.with_search(flags.search).with_blocked(flags.blocked)))
        })
    }

    /// An answer or an error for each query.
    fn retrieve(&self, py: Python<'_>, queries: Vec<String>) -> PyResult<Vec<String>> {
        let retriever = self.0.clone();
        threads::run(py, move |abandoned| {
            let mut lines = Vec::with_capacity(queries.len());
            for group in queries.chunks(QUERIES_AT_ONCE).take_while(|_| !abandoned.is_set()) {
                for answer in answers(&retriever, group) {
                    let line = match answer {
                        Ok(answer) => serde_json::to_string(&answer),
                        Err(error) => serde_json::to_string(&error),
                    };
                    lines.push(line.or_raise::<Error>()?);
                }
            }
            Ok(lines)
        })
    }
}

fn answers(retriever: &retrieve::Retriever, lines: &[String]) -> Vec<Result<Answer, QueryError>> {
    let queries: Vec<_> = lines.iter().map(|line| Query::from_json(line.as_bytes())).collect();
    let valid: Vec<_> = queries.iter().flatten().cloned().collect();
    let mut answers = retriever.retrieve(&valid).into_iter();
    let answer = |query: Result<Query, _>| query.and_then(|_| answers.next().expect("one each"));
    queries.into_iter().map(answer).collect()
}
