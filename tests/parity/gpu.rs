//! What a search costs a GPU, by counting, and what happens when it does not fit.

use std::{cell::Cell, thread};

use burn::tensor::Tensor;
use burn_static::{
    BeamSearch, Catalog, ErrorKind, PackedMask, Rules, Scoring, Step,
    bench::{Setting, difference},
    index::IndexBuilder,
};
use cubecl::launched::LaunchedKernels;

use crate::{
    counting::{allocations, alone_on_each_gpu, alone_on_wgpu, client, launches, reads},
    failure::assert_error,
    fake::{Fake, constant, random_row},
    paths::{Path, hits},
};

fn ids(count: u32, vocab: u32) -> Vec<[u32; 4]> {
    (0..count).map(|n| [n % 97 % vocab, n * 7 % vocab, n % 3, n % 2]).collect()
}

/// What `count` gives for each step of a search with rules, and for what a model asks of the step.
fn per_step(
    path: &Path,
    columns: usize,
    count: fn(&Path, &mut dyn FnMut()) -> usize,
) -> Vec<usize> {
    let (index, row) = (path.index(&ids(5000, 512), 512, 2), random_row(0, &[], columns));
    let filter = index.filter(&(0..5000).map(|item| item % 3 > 0).collect::<PackedMask>()).unwrap();
    let rules = [Rules::new().filter(&filter).exclude(0..100), Rules::new()];
    let (mut beams, mut counts) = (BeamSearch::new(70).start(&index, &rules).unwrap(), Vec::new());
    while let Some(step) = beams.pending() {
        let logits = constant(&row)(step);
        counts.push(count(path, &mut || {
            beams.step(logits.clone()).unwrap();
            _ = beams.pending().map(|step| (step.tokens(), step.parents(), step.nodes()));
        }));
    }
    assert_eq!(hits(beams.finish())[0].len(), 70);
    counts
}

#[test]
fn a_step_takes_at_most_three_launches_and_one_more_for_long_rows() {
    alone_on_each_gpu(|path| {
        assert_eq!(per_step(path, 512, |path, step| launches(path, step)), [2, 3, 2, 2]);
        assert_eq!(per_step(path, 20_000, |path, step| launches(path, step)), [3, 4, 3, 3]);
    });
}

#[test]
fn a_step_allocates_at_most_three_times() {
    alone_on_each_gpu(|path| {
        for columns in [512, 20_000] {
            // The first search fills the pools, whose own handles would count.
            let [_, counts] =
                [(); 2].map(|()| per_step(path, columns, |path, step| allocations(path, step)));
            println!("allocations: {counts:?}");
            assert!(counts.iter().all(|count| (1..=3).contains(count)), "{counts:?}");
        }
    });
}

#[test]
fn a_search_allocates_twice_before_its_first_step() {
    alone_on_each_gpu(|path| {
        let index = path.index(&ids(5000, 512), 512, 2);
        let start =
            || _ = BeamSearch::new(70).start(&index, &[Rules::new(), Rules::new()]).unwrap();
        let [_, count] = [(); 2].map(|()| allocations(path, start));
        // On CUDA an upload also has a handle for the host's side.
        let for_an_upload = allocations(path, || _ = client(path).create_from_slice(&[0; 4]));
        assert_eq!(count, 1 + for_an_upload);
    });
}

#[test]
fn a_search_of_eight_levels_copies_to_the_host_at_most_twice() {
    alone_on_wgpu(|path| {
        // Its choices end early for most beams, and late for those of the last two items.
        let setting = Setting { items: 5000, vocab: 256, ..Setting::default() };
        let mut ids = Vec::from_iter(setting.tokens().unwrap().chunks(8).map(<[u32]>::to_vec));
        ids.extend([vec![9, 9, 9, 9, 9, 9, 9, 0], vec![9, 9, 9, 9, 9, 9, 9, 1]]);
        let row = random_row(0, &[], 256);
        let cases = [
            (&ids[..], Scoring::Full, Rules::new(), (1, 8)),
            (&ids[..], Scoring::Allowed, Rules::new(), (2, 3)),
            (&ids[..], Scoring::Allowed, Rules::new().allow([3, 5000, 5001]), (2, 8)),
            // The host knows that no node has a choice after the first level.
            (&ids[..5], Scoring::Allowed, Rules::new(), (1, 1)),
        ];
        for (ids, scoring, rules, expected) in cases {
            let (index, calls) = (path.index(ids, 256, 1), Cell::new(0));
            let model = |step: &Step| -> Tensor<2> {
                calls.set(calls.get() + 1);
                constant(&row)(step)
            };
            let (search, rules) = (BeamSearch::new(70).scoring(scoring), [rules.clone(), rules]);
            let copies = reads(|| _ = search.rank(&model, &[(); 2], &index, &rules).unwrap());
            assert_eq!((copies, calls.get()), expected, "{scoring:?}");
        }
    });
}

#[cfg(feature = "checkpoints")]
#[test]
fn a_transformer_reads_only_the_stop_flag_and_the_results() {
    use burn_static::{Index, retrieve::Precision};

    alone_on_wgpu(|path| {
        for recorded in ["llama", "bart", "mt5"].map(crate::checkpoints::Recorded::new) {
            let (model, prompts) = (recorded.open(path, Precision::F32), &recorded.prompts[..2]);
            let of_one_length = Index::build(&Catalog::from_ids(ids(50, 40)).unwrap()).unwrap();
            let (search, rules) = (BeamSearch::new(9), [Rules::new(), Rules::new()]);
            let (even, mixed) = (path.put(&of_one_length), recorded.index(path));
            assert_eq!(reads(|| _ = search.rank(&model, prompts, &even, &rules).unwrap()), 1);
            let copies = reads(|| _ = search.rank(&model, prompts, &mixed, &rules).unwrap());
            assert!((2..=mixed.index().max_length()).contains(&copies), "{copies}");
        }
    });
}

/// A step that keeps more than 1,024 beams is portable.
#[test]
fn a_fused_step_goes_on_from_a_portable_one() {
    let even = Vec::from_iter((0..3000).map(|n| vec![n % 1500, n % 7, n % 3, n % 2]));
    let mixed = Vec::from_iter(even.iter().zip(0..).map(|(id, n)| id[..1 + n % 11 % 4].to_vec()));
    let model = |query, prefix: &[u32]| random_row(query, prefix, 1500);
    let boosted = Rules::new().boost((0..50).map(|item| (item * 7, 3.0)));
    let cases = [
        (&mixed, BeamSearch::new(100).widths([2000]), boosted),
        (&mixed, BeamSearch::new(100).widths([700, 1100]), Rules::new()),
        (&even, BeamSearch::new(100).widths([1100]).sampling(3, 1.0), Rules::new()),
    ];
    alone_on_each_gpu(|path| {
        for (ids, search, rules) in &cases {
            let run = |path: &Path| {
                let (index, rules) = (path.index(ids, 1500, 0), [Rules::new(), rules.clone()]);
                search.run_with(&Fake::new(model), &[0, 1], &index, &rules).unwrap()
            };
            assert_eq!(difference(&run(path), &run(&Path::reference())), None);
        }
    });
}

/// Each thread has a stream of its own, and a search writes its workspace in place.
#[test]
fn a_search_may_move_to_another_thread_at_every_step() {
    alone_on_each_gpu(|path| {
        let (index, row) = (path.index(&ids(5000, 512), 512, 1), random_row(0, &[], 512));
        let search = BeamSearch::new(30);
        let mut beams = search.start(&index, &[Rules::new()]).unwrap();
        while let Some(step) = beams.pending().cloned() {
            thread::scope(|scope| _ = scope.spawn(|| beams.step(constant(&row)(&step)).unwrap()));
        }
        assert_eq!(hits(beams.finish()), hits(search.run(&constant(&row), &[()], &index)));
    });
}

#[test]
fn a_new_batch_beam_or_catalogue_launches_the_same_kernels() {
    alone_on_each_gpu(|path| {
        let kernels = |items, vocab: usize, depth, batch, beam| {
            let (index, row) =
                (path.index(&ids(items, vocab as u32), vocab, depth), vec![0.0; vocab]);
            let launched = LaunchedKernels::new();
            hits(BeamSearch::new(beam).run(&constant(&row), &vec![(); batch], &index));
            launched.finish()
        };
        let first = kernels(10, 8, 0, 1, 2);
        assert_eq!(first.len(), 3);
        assert_eq!(kernels(5000, 333, 2, 7, 100), first);
    });
}

#[test]
fn what_does_not_fit_a_buffer_is_refused_with_both_sizes() {
    const VOCAB: usize = 1 << 20;
    alone_on_each_gpu(|path| {
        let buffer = client(path).properties().memory.max_page_size as usize;
        let rows = buffer / (4 * VOCAB) + 1;
        let refusal = format!(
            "needs {} bytes in one buffer, and the device's limit is {buffer}",
            rows * 4 * VOCAB
        );

        let index = path.index(&[[VOCAB as u32 - 1]], VOCAB, 1);
        let error = BeamSearch::new(1).start(&index, &vec![Rules::new(); rows]).unwrap_err();
        assert_error(&error, ErrorKind::OutOfMemory, &refusal);

        // A device with larger buffers holds every dense level that can be built.
        if buffer < 1 << 30 {
            let catalog = Catalog::from_ids((0..rows as u32).map(|first| [first, 0])).unwrap();
            let index =
                IndexBuilder::new().vocab_size(VOCAB).dense_depth(2).build(&catalog).unwrap();
            assert_error(
                &index.to_device(&path.device).unwrap_err(),
                ErrorKind::OutOfMemory,
                &refusal,
            );
        }
    });
}

#[test]
fn a_card_is_chosen_by_its_number() {
    alone_on_each_gpu(|path| {
        let count = (0..).take_while(|&number| path.backend.card(number).is_ok()).count();
        let error = path.backend.card(count).unwrap_err().to_string();
        assert!(
            error.contains(&format!("{}:{count}: this machine has {count}", path.backend)),
            "{error}"
        );
        let last = Path { device: path.backend.card(count - 1).unwrap(), ..*path };
        let found =
            BeamSearch::new(1).run(&constant(&[0.0, 1.0]), &[()], &last.index(&[[0], [1]], 2, 0));
        assert_eq!(hits(found)[0][0].codes(), [1]);
    });
}
