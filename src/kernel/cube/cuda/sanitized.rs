//! The CUDA source under the sanitizers, against the CPU kernel. `.ci/release` runs these.

use burn::tensor::DType;

use super::host::{Fault, Host};
use crate::{
    Backend,
    bench::{Trial, difference},
};

fn compare(trials: &[Trial], sanitizer: &'static str, fault: Option<Fault>) {
    let [gpu, cpu] = [Backend::Wgpu, Backend::Flex].map(|backend| backend.device().unwrap());
    let host = Host::run(sanitizer, fault, || {
        for trial in trials {
            let got = trial.run(&trial.index(&gpu).unwrap(), trial.float).unwrap();
            let expected = trial.run(&trial.index(&cpu).unwrap(), DType::F32).unwrap();
            assert_eq!(difference(&got, &expected), None, "{}", trial.name);
        }
    });
    println!("{} searches and {} launches under {sanitizer}", trials.len(), host.launches);
    assert!(host.launches >= 4 * trials.len());
}

#[test]
#[ignore = "slow, and needs g++"]
fn no_access_is_out_of_bounds_or_misaligned() {
    compare(&Trial::all(), "address,undefined", None);
}

#[test]
#[ignore = "slow, and needs g++"]
fn no_threads_race() {
    compare(&Trial::all(), "thread", None);
}

#[test]
#[ignore = "slow, and needs g++"]
#[should_panic(expected = "ThreadSanitizer: data race")]
fn a_removed_barrier_is_caught() {
    compare(&Trial::all()[..1], "thread", Some(Fault::NoBarrier));
}

#[test]
#[ignore = "slow, and needs g++"]
#[should_panic(expected = "AddressSanitizer: heap-buffer-overflow")]
fn an_overrun_of_one_word_is_caught() {
    compare(&Trial::all()[..1], "address", Some(Fault::ShortBuffer));
}
