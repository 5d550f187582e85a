//! A checkpoint on a GPU: what a search costs, by counting, and that every kind of search gives the
//! CPU's hits.

use std::thread;

use burn_static::{
    BeamSearch, Catalog, DeviceIndex, ExactSearch, Index, Model, PackedMask, Ranking, Rules,
    Scoring,
    bench::difference,
    retrieve::{Checkpoint, Precision},
    search::QueryResult,
};
use cubecl::launched::LaunchedKernels;

use crate::{
    checkpoints::Recorded,
    counting::{WgpuCalls, allocations, alone_on_each_gpu, alone_on_wgpu, client, launches},
    narrow::{LAYERS, Narrow},
    paths::{Path, hits, rankings},
};

#[test]
fn a_query_of_28_layers_is_a_few_replays_of_a_dozen_kernels() {
    let (narrow, index, search) = (Narrow::new(), Narrow::index(), BeamSearch::new(50));
    let cpu = Path::reference();
    let expected = search.run(&narrow.open(&cpu), &[Narrow::prompt(2)], &cpu.put(&index)).unwrap();
    alone_on_wgpu(|path| {
        let launched = LaunchedKernels::new();
        let (model, index) = (narrow.open(path), path.put(&index));
        let run = |seed| search.run(&model, &[Narrow::prompt(seed)], &index).unwrap();
        run(1);
        let compiled = launched.finish().len();

        let mut found = Vec::new();
        let calls = WgpuCalls::during(|| found = run(2));
        assert_eq!(difference(&found, &expected), None);
        let launched_by_host = launches(path, || _ = run(3));
        // CubeCL has a handle for the host's side of a read, as for any other memory.
        let small = client(path).create_from_slice(&[0; 4]);
        let for_a_read = allocations(path, || _ = client(path).read_one(small.clone()));
        let allocated = allocations(path, || _ = run(4)) - calls.reads * for_a_read;
        println!(
            "{compiled} compiled, {launched_by_host} launched, {allocated} allocated, {calls:?}"
        );

        assert!((1..=25).contains(&compiled));
        assert!((3 * 9 * LAYERS..=1000).contains(&calls.kernels));
        assert_eq!((calls.uploads, calls.reads, calls.new_buffers), (2, 1, 0));
        assert_eq!((launched_by_host, allocated), (0, 0));
    });
}

/// 300 IDs of 2 to 4 tokens, or all of 4.
fn catalogue(is_mixed: bool) -> Index {
    let id = |n: u32| {
        let length = if is_mixed { 2 + n as usize % 3 } else { 4 };
        [3 + n % 23, 3 + n % 7, 3 + n % 5, 3 + n % 11][..length].to_vec()
    };
    Index::build(&Catalog::from_ids((0..300).map(id)).unwrap()).unwrap()
}

/// The first is longer than the keys that attention takes at once, and the second starts like it.
fn prompts(most: u32) -> Vec<Vec<u32>> {
    let long = Vec::from_iter((0..most).map(|at| 3 + at * at % 37));
    vec![long.clone(), [&long[..40], &[9, 8]].concat(), vec![5], vec![7, 4, 7]]
}

/// One of each kind, and no two queries with the same filter.
fn rules(index: &DeviceIndex, has_boosts: bool) -> Vec<Rules> {
    let filter =
        |every| index.filter(&PackedMask::from_iter((0..300).map(|item| item % every > 0)));
    let mut rules = vec![
        Rules::new().filter(&filter(2).unwrap()),
        Rules::new().filter(&filter(3).unwrap()).exclude(0..90),
        Rules::new().allow((0..300).step_by(7)),
        Rules::new().prefix([4]),
    ];
    if has_boosts {
        let amounts = Vec::from_iter((0..300).map(|item| (item % 9) as f32));
        rules[2] = rules[2].clone().boost([(7, 9.0), (14, -3.0)]);
        rules[3] = rules[3].clone().boost_by(&index.boosts(amounts, None).unwrap());
    }
    rules
}

/// Later searches find the prompts of earlier ones in the prefix cache.
fn every_search(recorded: &Recorded, prompts: &[Vec<u32>], path: &Path) -> Vec<QueryResult> {
    let (model, mut all) = (recorded.open(path, Precision::F32), Vec::<Ranking>::new());
    let [even, mixed] = [false, true].map(|is_mixed| path.put(&catalogue(is_mixed)));
    let without_filters = vec![Rules::new().exclude(0..150); 4];
    for (index, scoring) in [(&even, Scoring::Allowed), (&mixed, Scoring::Full)] {
        let (beam, exact) =
            (BeamSearch::new(9).scoring(scoring), ExactSearch::new(3).scoring(scoring));
        all.extend(rankings(beam.rank(&model, prompts, index, &without_filters)));
        all.extend(rankings(beam.rank(&model, prompts, index, &rules(index, true))));
        all.extend(rankings(exact.rank(&model, prompts, index, &rules(index, true))));
    }
    let sampling = BeamSearch::new(5).sampling(1, 2.0);
    all.extend(rankings(sampling.rank(&model, prompts, &even, &without_filters)));
    all.extend(rankings(sampling.rank(&model, prompts, &even, &rules(&even, false))));
    assert!(all.iter().all(|ranking| ranking.hits.len() >= 3));
    all.into_iter().map(|ranking| Ok(ranking.hits)).collect()
}

#[test]
fn rules_sampling_and_exact_search_give_the_hits_of_the_cpu() {
    // BART has no more positions, and T5's distances go past its last bucket.
    for (name, tokens) in [("qwen3", 150), ("mt5", 150), ("bart", 64)] {
        let (recorded, prompts) = (Recorded::new(name), prompts(tokens));
        let expected = every_search(&recorded, &prompts, &Path::reference());
        alone_on_each_gpu(|path| {
            let found = every_search(&recorded, &prompts, path);
            assert_eq!(difference(&found, &expected), None, "{name}");
        });
    }
}

#[test]
fn a_known_start_of_a_prompt_is_not_computed_again() {
    alone_on_wgpu(|path| {
        let (model, index) =
            (Recorded::new("qwen3").open(path, Precision::F32), path.put(&catalogue(false)));
        let run = || hits(BeamSearch::new(2).run(&model, &prompts(600)[..1], &index));
        let [first, second] = [(); 2].map(|()| WgpuCalls::during(|| _ = run()).workgroups);
        // The first search records each of its graphs too, which dispatches nothing.
        assert!(second * 4 < first, "{first} workgroups, and then {second}");
    });
}

/// Two loops of a user's own take turns, while other threads run whole searches.
#[test]
fn searches_that_share_a_model_keep_their_own_tokens() {
    for recorded in ["qwen3", "mt5"].map(Recorded::new) {
        let (prompts, search, cpu) = (prompts(50), BeamSearch::new(6), Path::reference());
        let run = |model: &Checkpoint, index: &DeviceIndex, prompts: &[Vec<u32>]| {
            search.run(model, prompts, index).unwrap()
        };
        let expected =
            run(&recorded.open(&cpu, Precision::F32), &cpu.put(&catalogue(true)), &prompts);
        alone_on_each_gpu(|path| {
            let (model, index) = (recorded.open(path, Precision::F32), path.put(&catalogue(true)));
            let begin = |half| {
                (
                    search.start(&index, &[Rules::new(), Rules::new()]).unwrap(),
                    model.start(half).unwrap(),
                )
            };
            let mut loops = [&prompts[..2], &prompts[2..]].map(begin);
            thread::scope(|scope| {
                for _ in 0..2 {
                    scope.spawn(|| {
                        assert_eq!(difference(&run(&model, &index, &prompts), &expected), None)
                    });
                }
                for turn in 0..2 * index.index().max_length() {
                    let (beams, state) = &mut loops[turn % 2];
                    if let Some(step) = beams.pending() {
                        let logits = Model::<Vec<u32>>::logits(&model, state, step).unwrap();
                        beams.step(logits).unwrap();
                    }
                }
            });
            let found =
                Vec::from_iter(loops.into_iter().flat_map(|(beams, _)| beams.finish().unwrap()));
            assert_eq!((found.len(), difference(&found, &expected)), (4, None));
        });
    }
}
