//! The kernels of a training step, forwards and backwards.
//!
//! Activations and gradients are rows of f32. No kernel adds with atomics, so a step gives the same
//! bits every time. In the arguments a flag is 0 or 1, and a float is its bits. A launch that has no
//! use for one of its buffers binds any other in its place.

mod activation;
mod adamw;
mod attention;
mod elementwise;
mod loss;
mod matmul;
mod norm;
mod sums;

use cubecl::{CubeCount, CubeDim, client::Client};

pub(crate) use self::{
    activation::Activating,
    adamw::Updating,
    attention::Attending,
    elementwise::{BF16, Combining, F16, F32, Length, Rotating},
    loss::Scoring,
    matmul::{Multiplying, Strides},
    norm::Normalising,
    sums::{ColumnSums, RowSums},
};
use super::{Buffer, launch::buffer, structs::Argument, transformer::vector_size};

/// Declares each kernel once: its scalars, its function, and its buffers in the order of its
/// parameters. What stands before and after the buffers is fixed when the kernel is compiled.
macro_rules! kernels {
    ($(
        $variant:ident($scalars:ident: $type:ty, $count:literal) =>
            $module:ident::$function:ident($($before:expr),*; $($buffer:ident),*; $($after:expr),*),
    )*) => {
        #[derive(Clone, Copy)]
        pub(crate) enum Training<'a> {
            $($variant($type, [&'a Buffer; $count]),)*
        }

        impl Training<'_> {
            pub(super) fn launch(self, client: &Client, count: CubeCount, units: CubeDim) {
                match self {
                    $(Self::$variant($scalars, [$($buffer),*]) => $module::$function::launch(
                        client, count, units, $($before,)* $scalars.argument(),
                        $(buffer($buffer),)* $($after,)*
                    ),)*
                }
            }
        }

        #[cfg(all(test, feature = "_cuda-source"))]
        impl<'a> Training<'a> {
            /// Every kernel, with zeros for its scalars.
            pub(super) fn all(any: &'a Buffer) -> Vec<Self> {
                vec![$(Self::$variant(Default::default(), [any; $count]),)*]
            }

            pub(super) fn definition(
                self,
                device: std::sync::Arc<cubecl::ir::DeviceProperties>,
                target: std::sync::Arc<cubecl::ir::TargetProperties>,
                count: CubeCount,
                units: CubeDim,
            ) -> cubecl::prelude::KernelDefinition {
                match self {
                    $(Self::$variant($scalars, [$($buffer),*]) => {
                        cubecl::CubeKernel::define(&$module::$function::create_dummy_kernel(
                            device, target, count, units, $($before,)* $scalars.argument(),
                            $(buffer($buffer),)* $($after,)*
                        ))
                    })*
                }
            }

            /// It differs wherever the source does.
            pub(super) fn name(self) -> String {
                match self {
                    $(Self::$variant($scalars, _) => {
                        let _ = $scalars;
                        let fixed: &[String] = &[$(format!("_{}", $before),)* $(format!("_{}", $after),)*];
                        format!("training_{}{}", stringify!($function), fixed.concat())
                    })*
                }
            }

            pub(super) fn arguments(&self) -> (Vec<u8>, &[&'a Buffer]) {
                match self {
                    $(Self::$variant($scalars, buffers) => (bytemuck::bytes_of($scalars).into(), buffers),)*
                }
            }
        }
    };
}

kernels! {
    Clear(it: Length, 1) => elementwise::clear(; values;),
    Round(it: Length, 2) => elementwise::round_to_bf16(; values, rounded;),
    Combine(it: Combining, 3) => elementwise::combine(; values, added, output;),
    Rotate(it: Rotating, 3) => elementwise::rotate(; positions, angles, values;),
    SumRows(it: RowSums, 3) => sums::sum_rows(; lists, source, target;),
    SumColumns(it: ColumnSums, 2) => sums::sum_columns(; source, target;),
    Multiply(it: Multiplying, 3) => matmul::multiply(; left, right, output;),
    Normalise(it: Normalising, 4) => norm::normalise(; values, scale, shift, output;),
    NormaliseBack(it: Normalising, 4) => norm::normalise_back(; scale, added, values, gradient;),
    Activate(it: Activating, 3) => activation::activate(; gate, up, output;),
    ActivateBack(it: Activating, 3) => activation::activate_back(; gradient, gate, up;),
    Attend(it: Attending, 7) => attention::attend(
        vector_size(it.dim); spans, bias, queries, keys, values, output, statistics; it.shares()
    ),
    AttendBackToQueries(it: Attending, 9) => attention::back_to_queries(
        vector_size(it.dim);
        spans, bias, queries, keys, values, output, gradient, statistics, of_bias;
        it.shares()
    ),
    AttendBackToKeys(it: Attending, 9) => attention::back_to_keys(
        vector_size(it.dim);
        spans, bias, queries, keys, values, gradient, statistics, of_keys, of_values;
        it.shares()
    ),
    CrossEntropy(it: Scoring, 3) => loss::cross_entropy(; targets, logits, losses;),
    AdamW(it: Updating, 4) => adamw::adamw(; weights, gradients, first, second;),
}
