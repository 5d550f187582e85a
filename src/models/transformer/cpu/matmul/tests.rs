//! Every format on every instruction set that this processor has, against plain sums.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{vectors::InstructionSet, *};

const FORMATS: [Format; 4] = [Format::F32, Format::F16, Format::Bf16, Format::Int8];

fn pack(weights: &[f32], width: usize, format: Format) -> Packed {
    Packed::new(weights, width, format, &mut Arena::default())
}

fn product(set: InstructionSet, x: &[f32], weights: &Packed) -> Vec<f32> {
    let mut result = vec![f32::NAN; x.len() / weights.inputs * weights.outputs];
    write(set, x, weights, None, Write::Store, &mut result);
    result
}

fn write(
    set: InstructionSet,
    x: &[f32],
    weights: &Packed,
    bias: Option<&[f32]>,
    write: Write,
    result: &mut [f32],
) {
    let input = Input::new(x, weights.inputs, weights.format == Format::Int8);
    update(&input.rows(), result, |block| weights.multiply_with(set, block, bias, write));
}

/// Whole numbers up to `largest`, with that in each row, so that no format rounds a weight.
fn numbers(rows: usize, width: usize, largest: i32, rng: &mut StdRng) -> Vec<f32> {
    let mut values: Vec<_> =
        (0..rows * width).map(|_| rng.random_range(-largest..=largest) as f32).collect();
    for row in values.chunks_mut(width) {
        row[rng.random_range(0..width)] = -largest as f32;
    }
    values
}

#[test]
fn every_edge_of_a_tile_a_panel_and_a_pass_is_right() {
    let mut rng = StdRng::seed_from_u64(1);
    let small = (1..=19).map(|rows| [rows, 1 + rows % 7, 1 + rows * 11 % 53]);
    for [rows, width, outputs] in small.chain([[2 * PASS_ROWS + 1, 129, 19], [3, 65, 350]]) {
        // 7 divides 32,767, so that the activations are not rounded either.
        let (x, weights) =
            (numbers(rows, width, 7, &mut rng), numbers(outputs, width, 127, &mut rng));
        let (bias, before) =
            (numbers(1, outputs, 9, &mut rng), numbers(rows, outputs, 3, &mut rng));
        let mut sums = Vec::new();
        for row in x.chunks(width) {
            let dot = |weights: &[f32]| row.iter().zip(weights).map(|(a, b)| a * b).sum::<f32>();
            sums.extend(
                weights.chunks(width).zip(&bias).map(|(weights, bias)| dot(weights) + bias),
            );
        }
        for (format, set) in
            FORMATS.iter().flat_map(|&it| InstructionSet::all().map(move |set| (it, set)))
        {
            let packed = pack(&weights, width, format);
            assert_eq!(packed.rows(&Vec::from_iter(0..outputs as u32)), weights);
            for how in [Write::Store, Write::Add, Write::Multiply] {
                let mut got = before.clone();
                write(set, &x, &packed, Some(&bias), how, &mut got);
                for ((got, sum), before) in got.iter().zip(&sums).zip(&before) {
                    let expected = match how {
                        Write::Store => *sum,
                        Write::Add => sum + before,
                        Write::Multiply => sum * before,
                    };
                    let shape = [rows, width, outputs];
                    assert!((got - expected).abs() < 0.02, "{shape:?} {format:?} {set:?} {how:?}");
                }
            }
        }
    }
}

#[test]
fn half_precision_is_kept_only_where_it_is_exact_and_gives_the_bits_of_f32() {
    let mut rng = StdRng::seed_from_u64(2);
    let values: Vec<f32> = (0..40 * 33).map(|_| rng.random_range(-2.0..2.0)).collect();
    assert_eq!(Format::exact_for(&values), Format::F32);
    let as_f16 = values.iter().map(|&value| half::f16::from_f32(value * 1e-3).to_f32()).collect();
    let as_bf16 = values.iter().map(|&value| half::bf16::from_f32(value).to_f32()).collect();
    let cases: [(Vec<_>, _); 2] = [(as_f16, Format::F16), (as_bf16, Format::Bf16)];
    for (mut weights, format) in cases {
        assert_eq!(Format::exact_for(&weights), format);
        let [narrow, wide] = [format, Format::F32].map(|format| pack(&weights, 33, format));
        for set in InstructionSet::all() {
            assert_eq!(product(set, &values[..99], &narrow), product(set, &values[..99], &wide));
        }
        weights.push(0.1);
        assert_eq!(Format::exact_for(&weights), Format::F32);
    }
}

#[test]
fn integers_neither_saturate_nor_overflow_nor_lose_what_is_beside_an_outlier() {
    for set in InstructionSet::all() {
        for (width, sign) in [(2, 1.0), (517, -1.0), (20_001, 1.0)] {
            let weights = pack(&vec![sign; width], width, Format::Int8);
            let got = product(set, &vec![3.0; width], &weights)[0];
            assert!((got / (3.0 * sign * width as f32) - 1.0).abs() < 1e-3, "{set:?}: {got}");
        }
        let weights = pack(&[0.0, 1.0, 1.0], 3, Format::Int8);
        let got = product(set, &[1000.0, 1.0, 0.5], &weights)[0];
        assert!((got - 1.5).abs() < 0.03, "{set:?}: {got}");
    }
}

#[test]
fn integers_keep_zeros_and_what_is_not_finite() {
    for set in InstructionSet::all() {
        for bad in [f32::NAN, f32::INFINITY] {
            let values = [0.0, 0.0, 1.0, bad, 1.0, 1.0];
            let got = product(set, &values, &pack(&values, 2, Format::Int8));
            let is_nan: Vec<_> = got.iter().map(|value| u8::from(value.is_nan())).collect();
            assert_eq!(is_nan, [0, 1, 0, 1, 1, 1, 0, 1, 0]);
            assert_eq!([got[0], got[2], got[6]], [0.0; 3]);
        }
    }
}

#[cfg(feature = "t5")]
#[test]
fn a_transposed_matrix_has_the_columns_as_its_rows() {
    for [inputs, outputs] in [[1, 1], [3, 16], [5, 128], [7, 275]] {
        let values: Vec<_> = (0..inputs * outputs).map(|at| at as f32).collect();
        let rows = Packed::transposed(&values, outputs).rows(&Vec::from_iter(0..outputs as u32));
        let expected = (0..values.len()).map(|at| values[at % inputs * outputs + at / inputs]);
        assert_eq!(rows, Vec::from_iter(expected));
    }
}
