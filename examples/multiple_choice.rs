//! Makes a language model answer with one of a few choices, in a decoding loop of one's own.
//!
//! The model is a small one over bytes, counted from the product titles of the Online Retail
//! catalogue. It picks the word that continues a title.
//!
//! `cargo run --example multiple_choice`

use std::error::Error;

use burn_static::constraint::{AllowListConstraint, TokenConstraint};

const CORPUS: &str = include_str!("../data/online-retail/items.csv");
const VOCAB: usize = 256;
/// Ends every choice, so that one choice may be the start of another.
const END: u8 = b' ';

/// How often each byte follows the end of `text` in the corpus. A longer match counts for more.
fn next_byte_scores(corpus: &[u8], text: &[u8]) -> [f64; VOCAB] {
    let mut scores = [0.0; VOCAB];
    for (at, &next) in corpus.iter().enumerate() {
        let context = corpus[..at].iter().rev().zip(text.iter().rev());
        let matched = context.take_while(|(a, b)| a == b).count();
        scores[usize::from(next)] += 8f64.powi(matched as i32);
    }
    scores
}

fn choose<'a>(corpus: &[u8], prompt: &str, choices: &[&'a str]) -> Result<&'a str, Box<dyn Error>> {
    let tokens = |choice: &&str| choice.bytes().chain([END]).map(u32::from).collect::<Vec<_>>();
    let mut constraint = AllowListConstraint::new(choices.iter().map(tokens))?;
    let (mut text, mut mask) = (prompt.as_bytes().to_vec(), [0; VOCAB / 32]);

    while !constraint.is_complete() {
        let scores = next_byte_scores(corpus, &text);
        constraint.fill_mask(&mut mask)?;
        let allowed = (0..VOCAB).filter(|token| mask[token / 32] >> (token % 32) & 1 == 1);
        let best = allowed.max_by(|&a, &b| scores[a].total_cmp(&scores[b])).ok_or("a dead end")?;
        constraint.advance(best as u32)?;
        text.push(best as u8);
    }
    Ok(choices[constraint.matches()[0] as usize])
}

fn main() -> Result<(), Box<dyn Error>> {
    let corpus = CORPUS.replace([',', '\n'], " ");
    let questions = [
        ("HOT WATER ", ["BOX", "BOTTLE", "BOWL", "CANDLE"]),
        ("ALARM ", ["CAKE", "CLOCK", "CLIP", "MUG"]),
        ("JUMBO ", ["BAG", "BAGS", "BELL", "PLATE"]),
    ];
    for (prompt, choices) in questions {
        println!("{prompt}{choices:?}: {}", choose(corpus.as_bytes(), prompt, &choices)?);
    }
    Ok(())
}
