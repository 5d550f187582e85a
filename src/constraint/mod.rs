//! The constraint.
