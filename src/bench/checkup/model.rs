//! The checkup's lines on a model, in each precision.

use std::{io, time::Duration};

use burn::tensor::{DType, Device};

use super::{
    Lines,
    decoder::{DESCRIPTION, PRECISIONS, VOCAB, decoder, prompt},
};
use crate::{
    BeamSearch, Hit, Index, Rules,
    bench::{BenchError, Setting, medians, model_tolerance},
    models::transformer::matrix::Precision,
};

const SETTING: Setting = Setting { items: 10_000, length: 4, vocab: VOCAB, batch: 2, beam: 20 };

pub(super) fn report(lines: &mut Lines, device: &Device, cpu: &Device) -> io::Result<()> {
    let Setting { length, batch, beam, .. } = SETTING;
    lines.line("model", format!("{DESCRIPTION}; {length} steps, batch {batch}, beam {beam}"))?;
    for (float, precision) in PRECISIONS {
        lines.check(&format!("  {}", float.name()), || match precision.check(device) {
            Ok(()) => try_model(float, precision, device, cpu),
            Err(refusal) => Ok(format!("skipped: {refusal}")),
        })?;
    }
    Ok(())
}

fn try_model(
    float: DType,
    precision: Precision,
    device: &Device,
    cpu: &Device,
) -> Result<String, BenchError> {
    let (index, search) = (Index::build(&SETTING.catalog()?)?, BeamSearch::new(SETTING.beam));
    let (model, on_device) = (decoder(device, precision)?, index.to_device(device)?);
    let hits = search.run(&model, &[prompt(0)], &on_device)?.remove(0)?;

    // Rounding may change which items are found, so the reference scores those that were.
    let rules = [Rules::new().allow(hits.iter().flat_map(Hit::items).copied())];
    let (reference, on_cpu) = (decoder(cpu, Precision::F32)?, index.to_device(cpu)?);
    let expected = search.run_with(&reference, &[prompt(0)], &on_cpu, &rules)?.remove(0)?;
    let mut error = 0f32;
    for hit in &hits {
        let same = expected.iter().find(|other| other.tokens() == hit.tokens());
        error = error.max((hit.score() - same.ok_or("a hit is no item")?.score()).abs());
    }
    let (found, tolerance) = (hits.len(), model_tolerance(float));
    if error > tolerance || found != SETTING.beam {
        return Err(format!("{found} hits, with scores off by {error} (limit {tolerance})").into());
    }

    // New prompts each time, since the model keeps those that it has read.
    let mut seeds = 1..;
    let timed = &mut || {
        let queries: Vec<_> = seeds.by_ref().take(SETTING.batch).map(prompt).collect();
        Ok(search.run(&model, &queries, &on_device).map(drop)?)
    };
    let time = medians(5, Duration::from_secs(1), &mut [timed])?[0];
    Ok(format!("{time:.1} ms; scores off by {error:.1e} (limit {tolerance})"))
}
