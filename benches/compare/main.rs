//! The paper's comparison over sweeps of its setting, as a line of JSON for each method at each
//! point. Arguments name the sweeps to run, and the default is all. `benches/sweep.py` draws them.

mod baselines;
mod points;

use std::time::Duration;

use baselines::{HashedBitmap, Ids, PointerTrie, SortedIds, TopVerified, Unconstrained, search};
use burn::tensor::Device;
use burn_static::{
    Backend, BeamSearch, Catalog, DeviceIndex,
    bench::{BenchError, Logits, median, medians, timed},
    index::IndexBuilder,
};
use points::Point;
use serde_json::json;

/// A pointer trie of more items, or a portable step over more logits, takes many gigabytes.
const MOST_TRIE_ITEMS: usize = 10_000_000;
const MOST_PORTABLE_LOGITS: usize = 1 << 23;

const TURNS: usize = 15;
const TURN: Duration = Duration::from_millis(30);
/// A slow method gets no more turns once their medians add up to this.
const MOST_MS_OF_TURNS: f64 = 1200.0;

struct Method<'a> {
    name: &'static str,
    build_s: f64,
    bytes: usize,
    run: Box<dyn Fn() -> Ids + 'a>,
}

fn method<'a>(
    name: &'static str,
    build_s: f64,
    bytes: usize,
    run: impl Fn() -> Ids + 'a,
) -> Method<'a> {
    Method { name, build_s, bytes, run: Box::new(run) }
}

/// The methods take turns, so that they meet the same noise. A turn is many searches, so that a
/// method does not run on the caches of another.
fn search_ms(methods: &[Method]) -> Result<Vec<f64>, BenchError> {
    let mut turns = vec![Vec::new(); methods.len()];
    for _ in 0..TURNS {
        for (method, turns) in methods.iter().zip(&mut turns) {
            if turns.iter().sum::<f64>() < MOST_MS_OF_TURNS {
                let task = &mut || {
                    std::hint::black_box((method.run)());
                    Ok(())
                };
                turns.extend(medians(1, TURN, &mut [task])?);
            }
        }
    }
    Ok(turns.into_iter().map(median).collect())
}

fn measure(point: Point, device: &Device) -> Result<(), BenchError> {
    let (setting, tokens) = (point.setting, point.tokens()?);
    let (sorted, sort_s) = timed(|| SortedIds::new(&tokens, setting.length));
    let (bitmap, bitmap_s) = timed(|| HashedBitmap::new(&tokens, setting.length));
    let (trie, trie_s) =
        timed(|| (setting.items <= MOST_TRIE_ITEMS).then(|| PointerTrie::new(&sorted)));
    let catalog = Catalog::from_flat(tokens, setting.length)?;
    let builder = IndexBuilder::new().vocab_size(setting.vocab);
    let (index, index_s) = timed(|| builder.build(&catalog));
    // A hit lists its items and the baselines do not, which shows where most items share an ID.
    let mostly_shared = sorted.tokens.len() < setting.items * setting.length / 2;
    let distinct = || Catalog::from_flat(sorted.tokens.clone(), setting.length);
    let index = if mostly_shared { builder.build(&distinct()?) } else { index };
    let fused = index?.to_device(device)?;
    let (portable, index_bytes) = (fused.clone().portable(), fused.index().device_bytes());

    let model = Logits::new(setting.vocab, device).prepared(setting.batch);
    let ours = |index: &DeviceIndex| -> Ids {
        let results = BeamSearch::new(setting.beam).run(&model, &vec![(); setting.batch], index);
        let ids =
            |hits: Vec<burn_static::Hit>| hits.iter().map(|hit| hit.tokens().to_vec()).collect();
        results.unwrap().into_iter().map(|hits| ids(hits.unwrap())).collect()
    };
    model.rewind();
    let expected = ours(&fused);
    let widths =
        Vec::from_iter(model.latest().iter().map(|logits| logits.dims()[0] / setting.batch));
    let (widths, model) = (&widths[..], &model);

    let mut methods = vec![
        method("no constraint", 0.0, 0, || search(&Unconstrained, setting, widths, model, device)),
        method("fused", index_s, index_bytes, || ours(&fused)),
        method("binary search", sort_s, sorted.bytes(), || {
            search(&sorted, setting, widths, model, device)
        }),
        method("binary search, top 50", sort_s, sorted.bytes(), || {
            search(&TopVerified(&sorted), setting, widths, model, device)
        }),
        method("hashed bitmap", bitmap_s, bitmap.bytes(), || {
            search(&bitmap, setting, widths, model, device)
        }),
    ];
    if let Some(trie) = &trie {
        let run = move || search(&trie, setting, widths, model, device);
        methods.push(method("pointer trie", sort_s + trie_s, trie.bytes(), run));
    }
    if setting.batch * setting.beam * setting.vocab <= MOST_PORTABLE_LOGITS {
        methods.push(method("portable", index_s, index_bytes, || ours(&portable)));
    }

    let (times, mut unconstrained_ms) = (search_ms(&methods)?, None);
    for (Method { name, build_s, bytes, run }, search_ms) in methods.into_iter().zip(times) {
        model.rewind();
        let (found, step_ms) = (run(), search_ms / setting.length as f64);
        let missed = expected
            .iter()
            .zip(&found)
            .map(|(all, got)| all.iter().filter(|id| !got.contains(id)).count());
        let share =
            |count: usize| count as f64 / expected.iter().map(Vec::len).sum::<usize>() as f64;
        let mut line = serde_json::to_value(point)?;
        line["method"] = name.into();
        line["figures"] = json!({
            "step_ms": step_ms,
            "overhead_ms": step_ms - *unconstrained_ms.get_or_insert(step_ms),
            "build_s": build_s,
            "bytes": bytes,
            "missed": share(missed.sum()),
            "invented": share(found.iter().flatten().filter(|id| !sorted.contains(id)).count()),
        });
        println!("{line}");
    }
    Ok(())
}

fn main() -> Result<(), BenchError> {
    let sweeps: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    let device = Backend::default().device()?;
    let is_wanted =
        |point: &Point| sweeps.is_empty() || sweeps.iter().any(|name| name == point.sweep);
    points::all().into_iter().filter(is_wanted).try_for_each(|point| measure(point, &device))
}
