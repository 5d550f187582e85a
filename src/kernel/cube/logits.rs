//! Reading whole rows of logits, 16 bytes at a time.

use cubecl::{
    ir::{ElemType, FloatKind},
    prelude::*,
};

use super::{
    level::{UNITS, workgroup},
    log_sum::LogSum,
    scalars::{Rows, Step},
    structs::Load,
};
use crate::kernel::plan::rule::NONE;

/// 16 bytes of logits. WGSL has no vector of eight halves, so they are taken apart by their bits.
pub type Quad = Vector<u32, Const<4>>;

/// Before the rows are scored, where they are few and long: workgroup `(row, part)` leaves
/// the log-sum-exp of its part in the workspace. `logits` and `quads` are one buffer.
#[cube(launch, create_dummy_kernel)]
pub fn sum_parts<F: Float>(
    rows: &Rows,
    work: &mut [u32],
    logits: &[F],
    quads: &[Quad],
    #[define(F)] float: ElemType,
) {
    let step = Step::load(&*work, rows.step);
    let (row, part) = (workgroup() / rows.parts, workgroup() % rows.parts);
    if row >= step.batch * step.beams || step.reads_whole_rows == 0 {
        terminate!();
    }
    let mut norm = LogSum::new(f32::reinterpret(step.sharpness));
    if work[(step.before.nodes + row) as usize] != NONE {
        let length = rows.columns.div_ceil(rows.parts);
        let start = min(part * length, rows.columns);
        let end = min(start + length, rows.columns);
        let first = row * rows.stride;
        add_range::<F>(&mut norm, logits, quads, first + start, first + end, float);
    }
    norm.share();
    if UNIT_POS == 0 {
        let at = (step.at.sums + 3 * (row * rows.parts + part)) as usize;
        work[at] = u32::reinterpret(norm.top);
        work[at + 1] = u32::reinterpret(norm.sum);
        work[at + 2] = norm.fault;
    }
}

/// Gives each of the first threads one of the sums that [`sum_parts`] left for `row`.
#[cube]
pub fn load_parts(norm: &mut LogSum, step: &Step, rows: &Rows, work: &[u32], row: u32) {
    if UNIT_POS < rows.parts {
        let at = (step.at.sums + 3 * (row * rows.parts + UNIT_POS)) as usize;
        norm.top = f32::reinterpret(work[at]);
        norm.sum = f32::reinterpret(work[at + 1]);
        norm.fault = work[at + 2];
    }
}

/// Neighbouring threads load neighbouring quads. The range may begin or end inside one.
#[cube]
pub fn add_range<F: Float>(
    norm: &mut LogSum,
    logits: &[F],
    quads: &[Quad],
    start: u32,
    end: u32,
    #[comptime] float: ElemType,
) {
    let count = comptime![if float == ElemType::Float(FloatKind::F32) { 4usize } else { 8usize }];
    let lanes = comptime![count as u32];
    let body_start = min(start.div_ceil(lanes) * lanes, end);
    let body_end = max(end / lanes * lanes, body_start);
    for at in range_stepped(body_start / lanes + UNIT_POS, body_end / lanes, UNITS) {
        let quad = quads[at as usize];
        let mut values = Array::<f32>::new(count);
        #[unroll]
        for lane in 0..4usize {
            let word = quad.extract(lane);
            if comptime![count == 4] {
                values[lane] = f32::reinterpret(word);
            } else {
                values[2 * lane] = widen(word & 0xffff, float);
                values[2 * lane + 1] = widen(word >> 16, float);
            }
        }
        norm.add(&values, count);
    }
    let head = body_start - start;
    let loose = select(UNIT_POS < head, start + UNIT_POS, body_end + UNIT_POS - head);
    if loose < end {
        norm.add_one(f32::cast_from(logits[loose as usize]));
    }
}

/// The value of a bf16 or an f16 with these bits.
#[cube]
fn widen(half: u32, #[comptime] float: ElemType) -> f32 {
    if comptime![float == ElemType::Float(FloatKind::BF16)] {
        f32::reinterpret(half << 16)
    } else {
        // The exponent's bias goes from 15 to 127, and its highest value from 31 to 255.
        let magnitude = half & 0x7fff;
        let normal = (magnitude << 13) + select(magnitude >= 0x7c00, 224u32 << 23, 112u32 << 23);
        let subnormal = u32::reinterpret(f32::cast_from(magnitude) * F16_UNIT);
        f32::reinterpret(select(magnitude < 0x400, subnormal, normal) | ((half >> 15) << 31))
    }
}

/// The smallest f16 above zero.
const F16_UNIT: f32 = 1.0 / (1 << 24) as f32;
