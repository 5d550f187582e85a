//! The build and the search, for following a change: `cargo bench --bench core`.

use burn_static::{
    Backend, BeamSearch, Index, PackedMask, Rules, Scoring,
    bench::{Logits, Setting},
};
use criterion::{Criterion, criterion_group, criterion_main};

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

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10);
    targets = core
}
criterion_main!(benches);
