//! A decoder-only model that answers with titles, from a question or from a history.
//!
//! ```text
//! cargo run --release --example language_model
//! ```
//!
//! The first run downloads 270 MB from the Hugging Face hub.

use std::error::Error;

use burn_static::{
    Backend, Index,
    catalog::ReadOptions,
    retrieve::{ModelOptions, Query, Retriever},
};

const MODEL: &str = "HuggingFaceTB/SmolLM2-135M-Instruct";
const TITLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/titles.txt");

/// The worked examples are the same in every prompt, so the model computes them once.
const PROMPT: &str = "\
Question: what is the capital of peru?\nAnswer:\nLima\n
Question: what is like Lion, Tiger?\nAnswer:\nLeopard\n
Question: {% if history %}what is like {{ history | map(attribute='id') | join(', ') }}?\
{% else %}{{ text }}{% endif %}\nAnswer:\n";

fn main() -> Result<(), Box<dyn Error>> {
    let device = Backend::default().device()?;
    let model = ModelOptions::new().prompt(PROMPT).open_checkpoint(MODEL, &device)?;

    let tokenizer = model.tokenizer().clone().with_id_template("{id}\n")?;
    let (catalog, _) = tokenizer.read_catalog(TITLES, &ReadOptions::new())?;
    let retriever = Retriever::new(model, &tokenizer.label(Index::build(&catalog)?), &device)?;

    let queries = [
        Query::from_text("which city has the louvre?"),
        Query::from_text("which planet is known as the red planet?"),
        Query::from_history(["Mars", "Venus"]).exclude(["Mars", "Venus"]),
    ];
    for (query, answer) in queries.iter().zip(retriever.retrieve(&queries)) {
        println!("{}", serde_json::to_string(query)?);
        for hit in answer?.hits.iter().take(3) {
            println!("{:8.2}  {}", hit.score, hit.item);
        }
    }
    Ok(())
}
