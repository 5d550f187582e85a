//! Questions in, Wikipedia-style titles out, with `google/flan-t5-small`.
//!
//! ```text
//! cargo run --release --example titles [-- TITLES.txt [QUESTION]...]
//! ```
//!
//! The first run downloads 300 MB from the Hugging Face hub.

use std::{env, error::Error};

use burn_static::{Backend, BeamSearch, Index, catalog::ReadOptions, retrieve::Checkpoint};

const TITLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/titles.txt");
const QUESTIONS: [&str; 3] = [
    "where is the louvre?",
    "which language do they speak in brazil?",
    "which planet is known as the red planet?",
];

fn main() -> Result<(), Box<dyn Error>> {
    let mut args = env::args().skip(1);
    let titles = args.next().unwrap_or(TITLES.into());
    let mut questions: Vec<_> = args.collect();
    if questions.is_empty() {
        questions = QUESTIONS.map(String::from).into();
    }

    let device = Backend::default().device()?;
    let model = Checkpoint::open("google/flan-t5-small", &device)?;
    let (catalog, _) = model.tokenizer().read_catalog(titles, &ReadOptions::new())?;
    let index = model.tokenizer().label(Index::build(&catalog)?).to_device(&device)?;

    let queries = questions.iter().map(|text| model.encode(text)).collect::<Result<Vec<_>, _>>()?;
    let results = BeamSearch::new(10).top_k(3).run(&model, &queries, &index)?;
    for (question, hits) in questions.iter().zip(results) {
        println!("{question}");
        for hit in hits? {
            for title in hit.items().iter().filter_map(|&item| catalog.items().name(item)) {
                println!("{:8.2}  {title}", hit.score());
            }
        }
    }
    Ok(())
}
