//! The searches that `burn-static checkup` runs, long rows among them.

use burn::tensor::DType;
use burn_static::bench::{Trial, difference};

use crate::paths::{Path, on_each_path};

#[test]
fn the_trials_give_the_hits_of_the_cpu() {
    for trial in Trial::all() {
        let reference = trial.index(&Path::reference().device).unwrap().portable();
        let expected = trial.run(&reference, DType::F32).unwrap();
        on_each_path(|path| {
            if path.fused && path.device.supports_dtype(trial.float) {
                let got = trial.run(&trial.index(&path.device).unwrap(), trial.float).unwrap();
                assert_eq!(difference(&got, &expected), None, "{}", trial.name);
                assert!(difference(&got[..1], &expected[1..]).is_some(), "the queries differ");
            }
        });
    }
}
