//! The fused step on a GPU, in CubeCL.
