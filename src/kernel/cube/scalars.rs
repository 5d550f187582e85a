//! The numbers that a launch passes. All are run-time values, so that no batch or catalogue needs a
//! kernel of its own.

use bytemuck::{Pod, Zeroable};
use cubecl::prelude::*;

/// A value on the host that becomes a kernel's argument.
pub trait Argument: LaunchArg {
    fn argument(self) -> RuntimeArg<Self>;
}

impl Argument for u32 {
    fn argument(self) -> u32 {
        self
    }
}

/// Declares a struct that the host fills in by name. CubeCL's own launch type takes positions.
macro_rules! scalars {
    ($(#[$doc:meta])* $name:ident, $launch:ident { $($(#[$about:meta])* $field:ident: $type:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, CubeLaunch, CubeType, Pod, Zeroable)]
        #[repr(C)]
        pub struct $name {
            $($(#[$about])* pub $field: $type,)*
        }

        impl Argument for $name {
            fn argument(self) -> $launch {
                $launch::new($(self.$field.argument()),*)
            }
        }
    };
}

scalars! {
    /// See [`Packing`](crate::index::packed::Packing).
    Packed, PackedLaunch {
        width: u32,
        base: u32,
        slope: u32,
        word_shift: u32,
        field_mask: u32,
    }
}

scalars! {
    /// Where a step's [outputs](crate::kernel::operands::Outputs) start in the workspace.
    Record, RecordLaunch {
        picked: u32,
        nodes: u32,
        tokens: u32,
        parents: u32,
        scores: u32,
        keys: u32,
        status: u32,
    }
}

scalars! {
    /// Where the outputs that a model may ask for start in a buffer of their own.
    Outbox, OutboxLaunch {
        nodes: u32,
        tokens: u32,
        parents: u32,
        status: u32,
    }
}

scalars! {
    /// Where a step's other arrays start in the workspace.
    Places, PlacesLaunch {
        /// [`NONE`](crate::kernel::plan::rule::NONE) if the batch has no rules.
        rules: u32,
        /// The model's token for each code, or likewise none.
        table: u32,
        /// `[hits so far, batch]`: what each is ranked by. A step appends `width` rows.
        found: u32,
        /// `[rows, parts, 3]`: the log-sum-exp of each part of a long row.
        sums: u32,
        /// `[rows, slots]`: what each candidate is ranked by.
        costs: u32,
        /// `[rows, slots]`: each candidate's score, where it is ranked by a key.
        drawn: u32,
        /// `[batch, chunks, width, 2]`: the cost and number of each chunk's best.
        pairs: u32,
    }
}

scalars! {
    /// One step. [`Plan`](crate::kernel::plan::Plan) explains most fields. A flag is 0 or 1, and a
    /// float is its bits.
    Step, StepLaunch {
        before: Record,
        after: Record,
        outbox: Outbox,
        at: Places,
        starts: Packed,
        tokens: Packed,
        kinds: Packed,
        batch: u32,
        beams: u32,
        width: u32,
        slots: u32,
        stride: u32,
        first_parent: u32,
        first_node: u32,
        offset: u32,
        filter_words: u32,
        boost_words: u32,
        is_sampling: u32,
        has_keys: u32,
        sharpness: u32,
        /// The rows of `found` before this step.
        earlier: u32,
        /// The fields of [`Stop`](crate::kernel::plan::Stop), with 0 hits if there is none.
        hits: u32,
        hit_scale: u32,
        bound_scale: u32,
    }
}

scalars! {
    /// How the logits lie in their buffer.
    Rows, RowsLaunch {
        /// The logits to normalise over in each row, or 0 to normalise over the children.
        columns: u32,
        stride: u32,
        /// The workgroups that share a row.
        parts: u32,
    }
}

scalars! {
    /// One launch of the selection.
    Selection, SelectionLaunch {
        /// Candidates per query.
        candidates: u32,
        /// Candidates per workgroup.
        chunk: u32,
        /// Whether the candidates are the pairs that an earlier launch kept.
        reads_pairs: u32,
    }
}

scalars! {
    /// A copy of a matrix with any strides to consecutive words.
    Transfer, TransferLaunch {
        from: u32,
        to: u32,
        words: u32,
        columns: u32,
        row_stride: u32,
        column_stride: u32,
    }
}
