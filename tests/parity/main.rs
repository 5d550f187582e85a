//! One suite for every backend that is compiled in, fused and portable. A backend whose device is
//! missing fails it.

mod bad_input;
mod baselines;
mod case;
#[cfg(feature = "checkpoints")]
mod checkpoints;
#[cfg(any(feature = "wgpu", feature = "cuda"))]
mod counting;
#[cfg(all(any(feature = "wgpu", feature = "cuda"), feature = "checkpoints"))]
mod engine;
mod every_item;
mod exact;
#[path = "../common/failure.rs"]
mod failure;
mod fake;
#[cfg(all(feature = "train", feature = "checkpoints"))]
mod fine_tuning;
mod golden;
#[cfg(any(feature = "wgpu", feature = "cuda"))]
mod gpu;
mod logits;
mod naive;
#[cfg(all(any(feature = "wgpu", feature = "cuda"), feature = "checkpoints"))]
mod narrow;
mod own_loop;
mod paths;
mod promises;
mod properties;
#[cfg(feature = "train")]
mod recommender;
mod reported_faults;
mod rules;
mod sampling;
#[cfg(feature = "retrieve")]
mod selection;
#[cfg(all(any(feature = "wgpu", feature = "cuda"), feature = "http"))]
mod server;
mod steering;
#[cfg(feature = "train")]
mod training;
mod trials;
#[cfg(all(any(feature = "wgpu", feature = "cuda"), feature = "http"))]
mod warm_up;
#[cfg(all(any(feature = "wgpu", feature = "cuda"), feature = "checkpoints"))]
mod widened;
