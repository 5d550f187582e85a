//! `retrieve`: an answer for each line of standard input.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};

use burn_static::{
    catalog::MAX_ROW_BYTES,
    retrieve::{DEFAULT_TOP_K, Query, QueryError, Retriever},
};
use serde::Serialize;

use crate::cli::retriever::MOST_HITS;

/// A batch is the whole lines among this many bytes, or as many of them as have arrived.
const BUFFER_BYTES: usize = 64 << 10;

#[derive(Serialize)]
struct Failure {
    #[serde(flatten)]
    error: QueryError,
    line: usize,
}

pub fn answer(retriever: &Retriever) -> anyhow::Result<()> {
    let mut input = BufReader::with_capacity(BUFFER_BYTES, io::stdin().lock());
    anyhow::ensure!(
        !matches!(input.fill_buf()?, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]),
        "the queries are in UTF-16: save them as UTF-8"
    );
    let (mut out, mut number) = (BufWriter::new(io::stdout().lock()), 0);
    let (mut answered, mut failed) = (0, 0);
    while !input.fill_buf()?.is_empty() {
        // Never waiting for a second line lets another program ask and read in turns.
        let (mut lines, mut hits) = (Vec::new(), 0);
        loop {
            number += 1;
            let query = read_query(&mut input)?;
            hits +=
                query.iter().flatten().map(|it| it.top_k.unwrap_or(DEFAULT_TOP_K)).sum::<usize>();
            lines.extend(query.map(|query| (number, query)));
            if hits >= MOST_HITS || !input.buffer().contains(&b'\n') {
                break;
            }
        }
        let valid: Vec<_> = lines.iter().filter_map(|(_, query)| query.clone().ok()).collect();
        let mut answers = retriever.retrieve(&valid).into_iter();
        for (line, query) in lines {
            match query.err().map(Err).or_else(|| answers.next()).transpose() {
                Ok(answer) => {
                    answered += 1;
                    writeln!(out, "{}", serde_json::to_string(&answer)?)?
                }
                Err(error) => {
                    failed += 1;
                    writeln!(out, "{}", serde_json::to_string(&Failure { error, line })?)?
                }
            }
        }
        out.flush()?;
    }
    anyhow::ensure!(
        answered > 0 || failed == 0,
        "no query was answered: the output has each error"
    );
    if failed > 0 {
        eprintln!("warning: {failed} of {} queries failed", answered + failed);
    }
    Ok(())
}

/// `None` for a blank line.
fn read_query(input: &mut impl BufRead) -> io::Result<Option<Result<Query, QueryError>>> {
    let mut line = Vec::new();
    input.by_ref().take(MAX_ROW_BYTES as u64 + 1).read_until(b'\n', &mut line)?;
    if line.len() > MAX_ROW_BYTES && !line.ends_with(b"\n") {
        input.skip_until(b'\n')?;
        let reason = format!("the line has more than {MAX_ROW_BYTES} bytes, which is the limit");
        return Ok(Some(Err(QueryError::malformed(reason))));
    }
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
    Ok((!line.is_empty()).then(|| Query::from_json(line)))
}
