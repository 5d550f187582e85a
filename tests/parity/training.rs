//! The loss over allowed tokens, and searching on an autodiff device.

use burn::tensor::{Device, Tensor, TensorData};
use burn_static::{BeamSearch, ErrorKind, Scoring, Step, device::Kernel};

use crate::{
    failure::assert_fails,
    fake::{Fake, floats, random_row},
    paths::{assert_close, hits, on_each_path, tokens},
};

const IDS: [&[u32]; 5] = [&[0, 1, 2], &[0, 1, 3], &[0, 2], &[3, 3, 3], &[1]];

fn logits(values: Vec<f32>, device: &Device) -> Tensor<3> {
    Tensor::from_data(TensorData::new(values, [IDS.len(), 3, 4]), device)
}

#[test]
fn the_loss_is_minus_the_allowed_score() {
    on_each_path(|path| {
        let index = path.index(&IDS, 4, 1);
        let row = |query, prefix: &[u32]| random_row(query, prefix, 4);
        let forced = |id: &&[u32]| {
            Vec::from_iter((0..3).flat_map(|level| row(0, &id[..level.min(id.len())])))
        };
        let teacher = logits(IDS.iter().flat_map(forced).collect(), &path.device);
        let losses = floats(index.cross_entropy(teacher, &IDS).unwrap());

        let search = BeamSearch::new(5).scoring(Scoring::Allowed);
        let found = hits(search.run(&Fake::new(row), &[0], &index)).remove(0);
        assert_eq!(found.len(), 5);
        found
            .iter()
            .for_each(|hit| assert_close(-losses[hit.items()[0] as usize], hit.score().into()));
    });
}

#[test]
fn the_loss_has_the_gradient_that_differences_give() {
    on_each_path(|path| {
        if !path.fused {
            return;
        }
        let (index, device) = (path.index(&IDS, 4, 1), path.device.clone().autodiff());
        let values = random_row(1, &[], IDS.len() * 12);
        let tracked = logits(values.clone(), &device).require_grad();
        let gradients = index.cross_entropy(tracked.clone(), &IDS).unwrap().sum().backward();
        let gradient = floats(tracked.grad(&gradients).unwrap());

        // Targets do not interact, so one nudge of each target's logit `at` serves them all.
        for at in 0..12 {
            let [above, below] = [0.01, -0.01].map(|nudge| {
                let mut values = values.clone();
                values.iter_mut().skip(at).step_by(12).for_each(|value| *value += nudge);
                floats(index.cross_entropy(logits(values, &path.device), &IDS).unwrap())
            });
            for target in 0..IDS.len() {
                let slope = (above[target] - below[target]) / 0.02;
                assert!(
                    (slope - gradient[target * 12 + at]).abs() < 1e-3,
                    "target {target}, logit {at}"
                );
            }
        }
        assert!(gradient.iter().any(|slope| slope.abs() > 0.1));
    });
}

#[test]
fn a_target_outside_the_catalogue_is_an_error() {
    on_each_path(|path| {
        let index = path.index(&IDS, 4, 1);
        for wrong in [&[0, 1][..], &[0, 3], &[1, 0], &[0, 1, 2, 0], &[]] {
            let error =
                index.cross_entropy(Tensor::zeros([2, 4, 4], &path.device), &[IDS[0], wrong]);
            assert_fails(error, ErrorKind::Input, "target 1, ");
        }
    });
}

#[test]
fn an_autodiff_device_takes_the_fused_kernel() {
    on_each_path(|path| {
        let (plain, device) = (path.index(&IDS, 4, 1), path.device.clone().autodiff());
        let on_autodiff = plain.index().to_device(&device).unwrap();
        assert_eq!(on_autodiff.kernel(), if path.is_gpu() { Kernel::Gpu } else { Kernel::Cpu });

        let table = TensorData::new(random_row(2, &[], 16), [4, 4]);
        let table = Tensor::<2>::from_data(table, &device).require_grad();
        let model = |step: &Step| table.clone().select(0, step.tokens());
        let [got, expected] =
            [on_autodiff, plain].map(|index| hits(BeamSearch::new(3).run(&model, &[()], &index)));
        assert_eq!((got[0].len(), tokens(&got[0])), (3, tokens(&expected[0])));
    });
}
