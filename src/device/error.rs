//! What can go wrong with an index on a device.

use super::Backend;

/// A device, or a tensor or mask meant for an index on it, is not usable.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceError {
    /// No backend has this name.
    #[error("unknown device {got:?}: expected flex, ndarray, wgpu or cuda")]
    #[non_exhaustive]
    UnknownBackend {
        /// The name that was given.
        got: String,
    },
    /// The backend was left out of this build. Rebuild with the feature of the same name.
    #[error("{backend} is not compiled in: enable the cargo feature `{backend}`")]
    #[non_exhaustive]
    NotCompiled {
        /// The backend that was asked for.
        backend: Backend,
    },
    /// The backend has fewer devices than this number asks for.
    #[error("there is no device {backend}:{number}: this machine has {count}, numbered from 0")]
    #[non_exhaustive]
    NoSuchCard {
        /// The backend that was asked for.
        backend: Backend,
        /// The number that was given.
        number: usize,
        /// How many devices the backend has.
        count: usize,
    },
    /// The backend is compiled in, but its hardware or driver is missing.
    #[error(
        "the cargo feature `{backend}` is on, but no such device was found ({cause}): install its driver, or use the feature and device `flex`"
    )]
    #[non_exhaustive]
    Absent {
        /// The backend that was asked for.
        backend: Backend,
        /// What the runtime said.
        cause: String,
    },
    /// CUDA compiles its kernels at run time, and a part of its toolkit is missing.
    #[error("cuda needs the CUDA toolkit at run time, but {missing}")]
    #[non_exhaustive]
    Toolkit {
        /// What was not found, and what to do.
        missing: String,
    },
    /// The device has too little free memory. Search fewer queries at once, or use a narrower beam.
    #[error("the device could not allocate {bytes} bytes for {what}: {cause}")]
    #[non_exhaustive]
    Allocation {
        /// What the memory was for.
        what: String,
        /// Its size.
        bytes: usize,
        /// What the runtime said.
        cause: String,
    },
    /// A kernel could not be compiled or run.
    #[error("the device failed: {cause}")]
    #[non_exhaustive]
    Failed {
        /// What the runtime said.
        cause: String,
    },
    /// One array is larger than a buffer of this device. For an index, lower the dense depth or
    /// split the catalogue. For a search, use a smaller batch.
    #[error("{what} needs {needed} bytes in one buffer, and the device's limit is {limit} bytes")]
    #[non_exhaustive]
    TooLarge {
        /// The array.
        what: String,
        /// Its size in bytes.
        needed: usize,
        /// The device's largest buffer in bytes.
        limit: usize,
    },
    /// The device did not take the index, usually because its memory is full.
    #[error("the device could not take the {bytes} bytes of the index: {cause}")]
    #[non_exhaustive]
    Upload {
        /// The size of the index.
        bytes: usize,
        /// What the runtime said.
        cause: String,
    },
    /// A tensor is not on the index's device. Move it with `to_device`.
    #[error("the {what} are on {got}, but the index is on {expected}")]
    #[non_exhaustive]
    WrongDevice {
        /// The tensor.
        what: &'static str,
        /// The index's device.
        expected: String,
        /// The tensor's device.
        got: String,
    },
    /// Logits need a row per beam, and a column for every token that the level can hold.
    #[error("logits at level {level} have shape {got:?}, expected [{rows}, at least {columns}]")]
    #[non_exhaustive]
    LogitsShape {
        /// The level, from 0.
        level: usize,
        /// The rows expected.
        rows: usize,
        /// The fewest columns allowed.
        columns: usize,
        /// The shape that was given.
        got: [usize; 2],
    },
    /// No ID is long enough to have this level.
    #[error("level {level} does not exist: the longest ID has {levels} tokens")]
    #[non_exhaustive]
    NoSuchLevel {
        /// The level that was asked for, from 0.
        level: usize,
        /// The number of levels.
        levels: usize,
    },
    /// A tensor or list has no rows.
    #[error("there are no {what}")]
    #[non_exhaustive]
    Empty {
        /// What is missing.
        what: &'static str,
    },
    /// A token map does not suit the index.
    #[error("the token map does not suit level {level}: {reason}")]
    #[non_exhaustive]
    TokenMap {
        /// The level, from 0.
        level: usize,
        /// What is wrong.
        reason: String,
    },
    /// A filter's mask needs one bit per item of the index.
    #[error("the mask has {got} bits, but the index has {expected} items")]
    #[non_exhaustive]
    MaskLength {
        /// The number of items.
        expected: usize,
        /// The mask's length.
        got: usize,
    },
    /// The amounts do not suit the index.
    #[error("cannot prepare the boosts: {reason}")]
    #[non_exhaustive]
    Boosts {
        /// What is wrong.
        reason: String,
    },
    /// A training target is not the ID of any item.
    #[error("target {row}, {id:?}, is not an ID in the catalogue")]
    #[non_exhaustive]
    UnknownTarget {
        /// The target's place in the batch.
        row: usize,
        /// Its tokens.
        id: Vec<u32>,
    },
    /// Teacher-forced logits need a row per target and a position per token of the longest.
    #[error("logits have shape {got:?}, expected [{targets}, at least {length}, vocab]")]
    #[non_exhaustive]
    TargetShape {
        /// The number of targets.
        targets: usize,
        /// The length of the longest target.
        length: usize,
        /// The shape that was given.
        got: [usize; 3],
    },
}
