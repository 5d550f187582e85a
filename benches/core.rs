//! Building, opening and searching, for following a change: `cargo bench --bench core`.

use std::cell::LazyCell;

use burn_static::{
    Backend, BeamSearch, Index, PackedMask, Rules, Scoring,
    bench::{Logits, Setting},
};
use criterion::{BatchSize, Criterion, criterion_group, criterion_main};

fn core(criterion: &mut Criterion) {
    let (setting, device) = (Setting::default(), Backend::default().device().unwrap());
    let catalog = setting.catalog().unwrap();
    criterion.bench_function("build", |b| b.iter(|| Index::build(&catalog).unwrap()));

    let fused = Index::build(&catalog).unwrap().to_device(&device).unwrap();
    let tenth: PackedMask = (0..setting.items).map(|item| item % 10 == 0).collect();
    criterion.bench_function("prepare a filter", |b| b.iter(|| fused.filter(&tenth).unwrap()));

    let (search, queries) = (BeamSearch::new(setting.beam), vec![(); setting.batch]);
    let logits = Logits::new(setting.vocab, &device).prepared(setting.batch);
    let filtered = Rules::new().filter(&fused.filter(&tenth).unwrap()).exclude(0..200);
    for (name, search, index, rules) in [
        ("fused", search.clone(), fused.clone(), Rules::new()),
        ("portable", search.clone(), fused.clone().portable(), Rules::new()),
        ("filtered", search.clone(), fused.clone(), filtered),
        ("allowed", search.clone().scoring(Scoring::Allowed), fused.clone(), Rules::new()),
        ("sampled", search.clone().sampling(0, 1.0), fused.clone(), Rules::new()),
    ] {
        let rules = vec![rules; setting.batch];
        criterion.bench_function(&format!("decode/{name}"), |b| {
            b.iter(|| search.run_with(&logits, &queries, &index, &rules).unwrap());
        });
    }
}

/// From a cached file of 20M items to the first hits.
fn open(criterion: &mut Criterion) {
    let setting = Setting { items: 20_000_000, ..Setting::default() };
    let device = Backend::default().device().unwrap();
    let folder = tempfile::tempdir().unwrap();
    // Lazy, so that a run of the other benchmarks does not write 480 MB.
    let file = LazyCell::new(|| {
        let file = folder.path().join("items.bsi");
        Index::build(&setting.catalog().unwrap()).unwrap().save(&file).unwrap();
        file
    });

    let (search, queries) = (BeamSearch::new(setting.beam), vec![(); setting.batch]);
    let logits = Logits::new(setting.vocab, &device).prepared(setting.batch);
    let first_hits = |file| {
        // SAFETY: nothing writes to the file any more.
        let index = unsafe { Index::map(file) }.unwrap().to_device(&device).unwrap();
        (search.run(&logits, &queries, &index).unwrap(), index)
    };
    criterion.bench_function("map", |b| {
        b.iter_batched(|| &*file, first_hits, BatchSize::PerIteration);
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10);
    targets = core, open
}
criterion_main!(benches);
