//! Logits in every type and layout that a model may return.

use burn::tensor::{DType, Tensor, TensorData};
use burn_static::{BeamSearch, Scoring, Step};

use crate::{
    fake::random_row,
    paths::{assert_close, hits, on_each_index, tokens},
};

const VOCAB: usize = 37;

fn ids() -> Vec<[u32; 3]> {
    (0..200).map(|n| [n % 37, n * 5 % 31, n % 3]).collect()
}

fn plain(step: &Step) -> Tensor<2> {
    let rows = step.batch() * step.beams();
    let data = TensorData::new(random_row(step.level(), &[], rows * VOCAB), [rows, VOCAB]);
    Tensor::from_data(data, (step.index().device(), DType::F32))
}

/// `given` and `same` make the same numbers from the plain logits.
fn check(
    needs: DType,
    given: impl Fn(Tensor<2>) -> Tensor<2>,
    same: impl Fn(Tensor<2>) -> Tensor<2>,
) {
    on_each_index(&ids(), VOCAB, |index| {
        if !index.device().supports_dtype(needs) {
            return println!("this device has no {needs:?}");
        }
        for scoring in [Scoring::Full, Scoring::Allowed] {
            let search = BeamSearch::new(5).scoring(scoring);
            let got = hits(search.run(&|step: &Step| given(plain(step)), &[(); 2], index));
            let expected = hits(search.run(&|step: &Step| same(plain(step)), &[(); 2], index));
            for (got, expected) in got.iter().zip(&expected) {
                assert_eq!((got.len(), tokens(got)), (5, tokens(expected)));
                got.iter()
                    .zip(expected)
                    .for_each(|(a, b)| assert_close(a.score(), b.score().into()));
            }
        }
    });
}

/// A copy in row-major order, by way of the host.
fn copied(logits: Tensor<2>) -> Tensor<2> {
    let device = logits.device();
    Tensor::from_data(logits.into_data().convert::<f32>(), (&device, DType::F32))
}

/// With rows as far apart as CUDA puts them. WGPU takes such a slice without a copy.
fn padded(logits: Tensor<2>) -> Tensor<2> {
    let filler =
        Tensor::full([logits.dims()[0], 128], f32::NAN, (&logits.device(), logits.dtype()));
    Tensor::cat(vec![logits, filler], 1).narrow(1, 0, VOCAB)
}

#[test]
fn half_precision_is_read_from_padded_rows_with_its_smallest_and_largest_values() {
    let extreme = |logits: Tensor<2>| {
        let (tiny, low) = (logits.clone().abs().lower_elem(1.0), logits.clone().lower_elem(-3.5));
        let logits = logits.clone().mask_where(tiny, logits * 5e-5);
        logits
            .clone()
            .mask_fill(low, f32::NEG_INFINITY)
            .mask_fill(logits.greater_elem(3.9), -65_504.0)
    };
    for float in [DType::F16, DType::BF16] {
        let rounded = |logits| extreme(logits).cast(float);
        check(float, |logits| padded(rounded(logits)), |logits| copied(rounded(logits)));
    }
}

#[test]
fn every_float_type_scores_as_its_values_do_in_f32() {
    for float in [DType::F16, DType::BF16, DType::F64] {
        check(float, |logits| logits.cast(float), |logits| copied(logits.cast(float)));
    }
}

#[test]
fn views_of_other_tensors_are_read_in_their_own_order() {
    let views: [fn(Tensor<2>) -> Tensor<2>; 5] = [
        padded,
        |logits| copied(logits.transpose()).transpose(),
        |logits| Tensor::cat(vec![logits.clone(), logits], 1).narrow(1, 3, VOCAB),
        |logits| logits.clone().narrow(0, 0, 1).expand(logits.dims()),
        |logits| logits.flip([0, 1]),
    ];
    for view in views {
        check(DType::F32, view, |logits| copied(view(logits)));
    }
}
