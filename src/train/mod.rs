//! The train.
