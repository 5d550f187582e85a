//! The invariants of the trie. Each check may rely on those before it, and on nothing else.

use rayon::prelude::*;

use super::ensure;
use crate::{
    catalog::{MAX_ID_LENGTH, MAX_ITEMS, MAX_VOCAB_SIZE},
    index::{
        MAX_NODES, TransitionMatrix,
        blocks::map_blocks,
        kinds::Kinds,
        level::Level,
        packed::{Packed, Packing},
    },
};

impl TransitionMatrix {
    pub(in crate::index) fn check(&self) -> Result<(), String> {
        let depth = self.levels.len();
        ensure((1..=MAX_ID_LENGTH).contains(&depth), || {
            format!("expected 1 to {MAX_ID_LENGTH} levels, got {depth}")
        })?;
        let at = |level: usize| move |fault: String| format!("level {level}: {fault}");
        let mut first_item = 0;
        for (number, level) in self.levels.iter().enumerate() {
            check_level(level, first_item).map_err(at(number))?;
            first_item = level.item_range().end;
        }
        self.levels.iter().enumerate().try_for_each(|(number, level)| {
            check_kinds(level, self.levels.get(number + 1)).map_err(at(number))
        })
    }
}

fn check_level(level: &Level, first_item: u32) -> Result<(), String> {
    let nodes = level.len();
    ensure((1..=MAX_ITEMS).contains(&nodes), || {
        format!("expected 1 to {MAX_ITEMS} nodes, got {nodes}")
    })?;
    ensure(level.first_node as usize + nodes <= MAX_NODES, || {
        format!("the trie has more than {MAX_NODES} nodes")
    })?;
    check_packing("starts", &level.starts, 1)?;
    check_packing("tokens", &level.tokens, 0)?;
    check_packing("kinds", &level.kinds, 0)?;
    check_packing("item_starts", &level.item_starts, 1)?;

    let edges = level.starts.get(0)..level.starts.get(level.parents() as u32);
    ensure(edges == (0..nodes as u32), || format!("the rows cover {edges:?}, not 0..{nodes}"))?;
    let longest = level.starts.longest_row().ok_or("the row pointers decrease")?;
    ensure(longest == level.max_branch, || {
        format!("the largest branch is {longest}, not {}", level.max_branch)
    })?;

    let items = level.item_range();
    ensure(items.start == first_item && items.end as usize <= MAX_ITEMS, || {
        format!("the items cover {items:?}, and those of earlier levels end at {first_item}")
    })?;
    level.item_starts.longest_row().ok_or("the item pointers decrease")?;

    let largest = largest(&level.tokens);
    ensure(largest == level.max_token, || {
        format!("the largest token is {largest}, not {}", level.max_token)
    })?;
    ensure((largest as usize) < MAX_VOCAB_SIZE, || format!("token {largest} is past the limit"))?;
    check_ascending(level)
}

fn check_packing(name: &str, packed: &Packed, max_slope: u32) -> Result<(), String> {
    let packing @ Packing { width, base, slope } = packed.packing;
    // Devices decode in signed 32-bit arithmetic, which a larger base could overflow.
    let base_fits = (base as i32).unsigned_abs() as usize <= MAX_ITEMS;
    ensure(
        matches!(width, 0 | 1 | 2 | 4 | 8 | 16 | 32) && slope <= max_slope && base_fits,
        || format!("{name} cannot have width {width}, base {base} and slope {slope}"),
    )?;
    let (expected, got) = (packing.word_count(packed.len), packed.words.len());
    ensure(expected == got, || format!("expected {expected} words of {name}, got {got}"))
}

fn largest(values: &Packed) -> u32 {
    values.constant().unwrap_or_else(|| {
        let blocks = map_blocks(
            values.len,
            #[inline(always)]
            |block, [buffer]| values.values(&block, buffer).iter().copied().fold(0, u32::max),
        );
        blocks.reduce(|| 0, u32::max)
    })
}

fn check_ascending(level: &Level) -> Result<(), String> {
    let tokens = level.tokens.view();
    let blocks = map_blocks(
        if level.max_branch > 1 { level.parents() } else { 0 },
        #[inline(always)]
        |block, [buffer]| {
            let bounds = level.starts.bounds(&block, buffer);
            let is_plainly_sorted = match level.tokens.packing.width {
                _ if bounds.iter().zip(&bounds[1..]).fold(0, |most, (a, b)| (b - a).max(most))
                    < 2 =>
                {
                    true
                }
                8 => rows_ascend::<u8>(&level.tokens.words, bounds),
                16 => rows_ascend::<u16>(&level.tokens.words, bounds),
                _ => false,
            };
            if is_plainly_sorted {
                return None;
            }
            let is_unsorted = |(&start, &end): (&u32, &u32)| {
                end - start > 1 && !(start..end).map(|at| tokens.get(at)).is_sorted_by(|a, b| a < b)
            };
            let row = bounds.iter().zip(&bounds[1..]).position(is_unsorted)?;
            Some(level.first_parent() + block.start + row as u32)
        },
    );
    let unsorted = blocks.find_map_first(|node| node);
    unsorted.map_or(Ok(()), |node| Err(format!("the tokens below node {node} do not ascend")))
}

/// Fields may fail to rise only where a row begins. Counting both takes no branch.
#[inline(always)]
fn rows_ascend<T: bytemuck::Pod + Ord>(words: &[u32], bounds: &[u32]) -> bool {
    let (first, end) = (bounds[0], bounds[bounds.len() - 1]);
    let fields = &bytemuck::cast_slice::<u32, T>(words)[first as usize..end as usize];
    let falls: u32 = fields.iter().zip(&fields[1..]).map(|(a, b)| u32::from(a >= b)).sum();
    let falls_into_row = |(&start, &next): (&u32, &u32)| {
        let at = (start.clamp(first + 1, end - 1) - first) as usize;
        u32::from((first < start) & (start < next) & (fields[at - 1] >= fields[at]))
    };
    falls == bounds.iter().zip(&bounds[1..]).map(falls_into_row).sum::<u32>()
}

fn check_kinds(level: &Level, below: Option<&Level>) -> Result<(), String> {
    let kinds = Kinds::new(level, below);
    let all_alike = kinds.are_alike() && level.kinds.packing.width == 0;
    let blocks = map_blocks(
        if all_alike { 1 } else { level.len() },
        #[inline(always)]
        |block, [recorded, expected, buffers @ ..]: &mut [_; 4]| {
            let (recorded, expected) =
                (level.kinds.values(&block, recorded), &mut expected[..block.len()]);
            kinds.write(&block, expected, buffers);
            let is_wrong = |(&got, &kind): (&u32, &u32)| (got != kind) | (kind == Kinds::DEAD_END);
            let pairs = || recorded.iter().zip(&*expected);
            // The first pass vectorises.
            let any = pairs().fold(false, |any, pair| any | is_wrong(pair));
            Some(level.first_node + block.start + any.then(|| pairs().position(is_wrong))?? as u32)
        },
    );
    blocks.find_map_first(|node| node).map_or(Ok(()), |node| {
        Err(format!("the kind of node {node} does not match its children and items"))
    })
}
