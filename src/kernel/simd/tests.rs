//! Every instruction set that this processor has, against f64.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

fn check(lanes: impl Lanes) {
    let mut rng = StdRng::seed_from_u64(3);
    for length in [1, 2, 15, 16, 17, 63, 64, 100, 2048, 9001] {
        for (centre, spread) in [(0.0, 1.0), (0.0, 12.0), (-500.0, 300.0), (60_000.0, 4.0)] {
            let mut row: Vec<f32> =
                (0..length).map(|_| centre + rng.random_range(-spread..spread)).collect();
            row[..length / 3].fill(f32::NEG_INFINITY);
            row.rotate_left(rng.random_range(0..length));

            let top = f64::from(row.iter().copied().fold(f32::MIN, f32::max));
            let expected = top + row.iter().map(|&x| (f64::from(x) - top).exp()).sum::<f64>().ln();
            let got = lanes.normaliser(&row).unwrap();
            let error = f64::from(got.shift) + f64::from(got.log_sum) - expected;
            assert!(error.abs() < 4e-6, "length {length}, spread {spread}: off by {error}");

            for bad in [f32::NAN, -f32::NAN, f32::INFINITY] {
                let mut row = row.clone();
                row[rng.random_range(0..length)] = bad;
                assert!(lanes.normaliser(&row).is_none(), "{bad} in a row of {length}");
            }
        }
    }
    assert!(lanes.normaliser(&[f32::NEG_INFINITY; 40]).is_some());
    assert_eq!(lanes.normaliser(&[f32::MIN, f32::MAX]).unwrap().log_sum, 0.0);

    // On both sides of where a logit becomes too large or too small to go without a shift.
    for step in -4000..4000 {
        let (logit, rest) = (step as f32 / 40.0, if step % 2 == 0 { 0.0 } else { -79.0 });
        let mut row = [rest; 131];
        row[rng.random_range(0..131)] = logit;
        let expected = (130.0 * f64::from(rest).exp() + f64::from(logit).exp()).ln();
        let got = lanes.normaliser(&row).unwrap();
        let error = f64::from(got.shift) + f64::from(got.log_sum) - expected;
        assert!(error.abs() < 4e-6, "{logit} among {rest}: off by {error}");
    }

    let block = std::array::from_fn(|i| (i % 16) as f32);
    assert_eq!(lanes.above(&block, 13.0), 0xc000_c000);
    assert_eq!(lanes.above(&block, 15.0), 0);
}

#[test]
fn log_sum_exp_is_right_with_every_instruction_set() {
    struct Best;
    impl Vectorised for Best {
        type Output = ();

        fn run(self, lanes: impl Lanes) {
            check(lanes);
        }
    }
    dispatch(Best);
    check(Generic(pulp::Scalar::new()));
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = pulp::x86::V3::try_new() {
        check(avx2);
        check(Generic(avx2));
    }
}
