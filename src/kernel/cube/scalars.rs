//! The numbers that the search's kernels take. All are run-time values, so that no batch or catalogue
//! needs a kernel of its own.

use cubecl::prelude::*;

use super::structs::{Argument, Load, record, scalars};

record! {
    /// See [`Packing`](crate::index::packed::Packing).
    Packed {
        width: u32,
        base: u32,
        slope: u32,
        word_shift: u32,
        field_mask: u32,
    }
}

record! {
    /// Where a step's [outputs](crate::kernel::operands::Outputs) start in the workspace.
    Record {
        picked: u32,
        nodes: u32,
        tokens: u32,
        parents: u32,
        scores: u32,
        keys: u32,
        status: u32,
    }
}

record! {
    /// Where the outputs that a model may ask for start in a buffer of their own.
    Outbox {
        nodes: u32,
        tokens: u32,
        parents: u32,
        status: u32,
    }
}

record! {
    /// Where a step's other arrays start in the workspace.
    Places {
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

record! {
    /// One step. [`Plan`](crate::kernel::plan::Plan) explains most fields. A flag is 0 or 1, and a
    /// float is its bits.
    Step {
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
        /// Whether a beam's logits are normalised over its whole row, and not over its children.
        reads_whole_rows: u32,
        /// The candidates that one workgroup selects among, and how many such chunks a query has.
        chunk: u32,
        chunks: u32,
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
        /// Where the [`Step`] lies in the workspace.
        step: u32,
        columns: u32,
        stride: u32,
        /// The workgroups that share a row, if it is read whole.
        parts: u32,
    }
}

scalars! {
    /// One launch of the selection.
    Selection, SelectionLaunch {
        /// Where the [`Step`] lies in the workspace.
        step: u32,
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
