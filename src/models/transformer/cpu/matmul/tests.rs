//! Every format on every instruction set that this processor has, against plain sums.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{turns::PASS_ROWS, vectors::InstructionSet, *};

const FLOATS: [Format; 3] = [Format::F32, Format::F16, Format::Bf16];
const INTEGERS: [Format; 2] = [Format::Int8, Format::BalancedInt8];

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
    let input = Input::new(x, weights);
    update(&input.rows(), result, |block| weights.multiply_with(set, block, bias, write));
}

/// Whole numbers up to `largest`, so that no float rounds a weight or a sum.
fn numbers(count: usize, largest: i32, rng: &mut StdRng) -> Vec<f32> {
    (0..count).map(|_| rng.random_range(-largest..=largest) as f32).collect()
}

fn plain_sums(x: &[f32], weights: &[f32], width: usize) -> Vec<f32> {
    let mut sums = Vec::new();
    for row in x.chunks(width) {
        for weights in weights.chunks(width) {
            sums.push(row.iter().zip(weights).map(|(a, b)| a * b).sum());
        }
    }
    sums
}

fn length(values: &[f32]) -> f32 {
    values.iter().map(|value| value * value).sum::<f32>().sqrt()
}

fn distance(a: &[f32], b: &[f32]) -> f32 {
    length(&Vec::from_iter(a.iter().zip(b).map(|(a, b)| a - b)))
}

/// Rows, inputs and outputs, at every edge of a tile, a block, a panel, a pass and a share.
fn shapes() -> impl Iterator<Item = [usize; 3]> {
    let small = (1..=19).map(|rows| [rows, 1 + rows % 7, 1 + rows * 11 % 53]);
    small.chain([[2 * PASS_ROWS + 1, 129, 19], [3, 65, 350], [5 * PASS_ROWS + 1, 512, 3]])
}

#[test]
fn floats_are_exact_in_every_shape() {
    let mut rng = StdRng::seed_from_u64(1);
    for shape @ [rows, width, outputs] in shapes() {
        let x = numbers(rows * width, 7, &mut rng);
        let weights = numbers(outputs * width, 127, &mut rng);
        let (bias, before) = (numbers(outputs, 9, &mut rng), numbers(rows * outputs, 3, &mut rng));
        let sums = plain_sums(&x, &weights, width);
        for format in FLOATS {
            let packed = pack(&weights, width, format);
            assert_eq!(packed.rows(&Vec::from_iter(0..outputs as u32)), weights);
            for set in InstructionSet::all() {
                for how in [Write::Store, Write::Add, Write::Multiply] {
                    let mut got = before.clone();
                    write(set, &x, &packed, Some(&bias), how, &mut got);
                    for (at, got) in got.into_iter().enumerate() {
                        let sum = sums[at] + bias[at % outputs];
                        let expected = match how {
                            Write::Store => sum,
                            Write::Add => sum + before[at],
                            Write::Multiply => sum * before[at],
                        };
                        assert_eq!(got, expected, "{shape:?} {format:?} {set:?} {how:?}");
                    }
                }
            }
        }
    }
}

#[test]
fn integers_are_close_in_every_shape_and_alike_on_every_instruction_set() {
    let mut rng = StdRng::seed_from_u64(3);
    for shape @ [rows, width, outputs] in shapes() {
        let x = numbers(rows * width, 999, &mut rng);
        let weights = numbers(outputs * width, 999, &mut rng);
        let sums = plain_sums(&x, &weights, width);
        for format in INTEGERS {
            let packed = pack(&weights, width, format);
            let read = packed.rows(&Vec::from_iter(0..outputs as u32));
            assert!(distance(&read, &weights) < 0.02 * length(&weights), "{shape:?} {format:?}");
            // This one adds in 32 bits.
            let plain = product(InstructionSet::Plain, &x, &packed);
            assert!(distance(&plain, &sums) < 0.03 * length(&sums), "{shape:?} {format:?}");
            for set in InstructionSet::all() {
                let error = distance(&product(set, &x, &packed), &plain);
                assert!(error < 1e-6 * length(&sums), "{shape:?} {format:?} {set:?}");
            }
        }
    }
}

#[test]
fn selected_outputs_keep_their_results() {
    let mut rng = StdRng::seed_from_u64(4);
    let (x, weights) = (numbers(70, 99, &mut rng), numbers(50 * 70, 99, &mut rng));
    let (set, outputs) = (InstructionSet::best(), Vec::from_iter((0..20).map(|at| at * 7 % 50)));
    for format in FLOATS.into_iter().chain(INTEGERS) {
        let packed = pack(&weights, 70, format);
        let all = product(set, &x, &packed);
        let expected = Vec::from_iter(outputs.iter().map(|&output| all[output as usize]));
        assert_eq!(product(set, &x, &packed.select(&outputs)), expected, "{format:?}");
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
fn integers_neither_saturate_nor_overflow() {
    // One value in a block becomes 64 of the largest size, with a pattern of signs for each place.
    for (width, place) in (0..8).map(|place| (64, place)).chain([(64 * 300, 0)]) {
        let spikes = |size| Vec::from_iter((0..width).map(|at| size * f32::from(at % 64 == place)));
        let weights = pack(&[spikes(2.0), spikes(-2.0)].concat(), width, Format::Int8);
        let sum = (6 * width / 64) as f32;
        for set in InstructionSet::all() {
            let got = product(set, &[spikes(3.0), spikes(-3.0)].concat(), &weights);
            assert!(distance(&got, &[sum, -sum, -sum, sum]) < 0.04 * sum, "{set:?}: {got:?}");
        }
    }
}

#[test]
fn integers_keep_what_is_beside_an_outlier() {
    // Rounded as they are, all of these but the outlier would be zero.
    let mut rng = StdRng::seed_from_u64(5);
    let mut x = numbers(512, 3, &mut rng);
    let mut weights = numbers(64 * 512, 99, &mut rng);
    x[7] = 0.0;
    let sums = plain_sums(&x, &weights, 512);
    x[7] = 1000.0;
    weights.chunks_mut(512).for_each(|row| row[7] = 0.0);
    let got = product(InstructionSet::best(), &x, &pack(&weights, 512, Format::Int8));
    assert!(distance(&got, &sums) < 0.4 * length(&sums));
}

#[test]
fn a_balance_rounds_weights_with_a_common_part_better() {
    let mut rng = StdRng::seed_from_u64(6);
    let (x, common) = (numbers(4 * 64, 9, &mut rng), numbers(64, 999, &mut rng));
    let mut weights = numbers(100 * 64, 9, &mut rng);
    weights.iter_mut().zip(common.iter().cycle()).for_each(|(weight, common)| *weight += common);
    let sums = plain_sums(&x, &weights, 64);
    let error =
        |format| distance(&product(InstructionSet::best(), &x, &pack(&weights, 64, format)), &sums);
    assert!(error(Format::BalancedInt8) < 0.05 * error(Format::Int8));
}

#[test]
fn integers_keep_zeros_and_what_is_not_finite() {
    for set in InstructionSet::all() {
        for bad in [f32::NAN, f32::INFINITY] {
            let values = [0.0, 0.0, 1.0, bad, 1.0, 1.0];
            let [got, balanced] = INTEGERS.map(|it| product(set, &values, &pack(&values, 2, it)));
            for got in [&got, &balanced] {
                let is_nan: Vec<_> = got.iter().map(|value| u8::from(value.is_nan())).collect();
                assert_eq!(is_nan, [0, 1, 0, 1, 1, 1, 0, 1, 0]);
            }
            assert_eq!([got[0], got[2], got[6]], [0.0; 3]);
        }
    }
}

#[cfg(feature = "train")]
#[test]
fn a_transposed_matrix_has_the_columns_as_its_rows() {
    for [inputs, outputs] in [[1, 1], [3, 16], [5, 128], [7, 275]] {
        let values: Vec<_> = (0..inputs * outputs).map(|at| at as f32).collect();
        let rows = Packed::transposed(&values, outputs).rows(&Vec::from_iter(0..outputs as u32));
        let expected = (0..values.len()).map(|at| values[at % inputs * outputs + at / inputs]);
        assert_eq!(rows, Vec::from_iter(expected));
    }
}
