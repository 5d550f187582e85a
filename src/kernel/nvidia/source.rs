//! The CUDA source for one size of head, with the structs and constants that it shares with Rust.

use crate::kernel::cube::{
    UNITS,
    transformer::{Attention, CURRENT, Call, GELU, Gate, NONE, Normalisation, Row, SWISH, Storing},
};

/// The heads of rows that a block of attention takes.
pub const TILE_QUERIES: usize = 64;
pub(super) const ATTENTION_UNITS: u32 = 128;
/// The threads that store one head.
pub(super) const HEAD_LANES: u32 = 8;
/// Attention has so many stages of so many keys in shared memory.
const STAGES: u32 = 2;
const KEYS: u32 = 64;

/// Whether the kernels take heads of this size.
pub fn has_head(dim: u32) -> bool {
    dim.is_multiple_of(16) && dim <= 16 * HEAD_LANES
}

/// Each stage has keys and values in bf16, and the first must be moved to a multiple of 1,024.
pub(super) fn attention_shared_bytes(dim: u32) -> u32 {
    STAGES * 2 * KEYS * dim.next_multiple_of(64) * 2 + 1024
}

pub(super) fn source(dim: u32) -> String {
    let mut source = String::from("typedef unsigned u32;\n");
    let constants = [
        ("HEAD_DIM", dim),
        ("HEAD_LANES", HEAD_LANES),
        ("UNITS", UNITS),
        ("ATTENTION_UNITS", ATTENTION_UNITS),
        // The blocks of attention on a multiprocessor. With more, its registers would spill.
        ("BLOCKS", if dim <= 64 { 3 } else { 2 }),
        ("STAGES", STAGES),
        ("KEYS", KEYS),
        ("NONE", NONE),
        ("CURRENT", CURRENT as u32),
        ("GELU", GELU),
        ("SWISH", SWISH),
    ];
    for (name, value) in constants {
        source += &format!("constexpr u32 {name} = {value}u;\n");
    }
    let structs = [
        ("Call", Call::FIELDS),
        ("Row", Row::FIELDS),
        ("Normalisation", Normalisation::FIELDS),
        ("Storing", Storing::FIELDS),
        ("Attention", Attention::FIELDS),
        ("Gate", Gate::FIELDS),
    ];
    for (name, fields) in structs {
        source += &format!("struct {name} {{ u32 {}; }};\n", fields.join(", "));
    }
    source
        + include_str!("common.cu")
        + include_str!("layer.cu")
        + include_str!("tensor_cores.cu")
        + include_str!("attention.cu")
}

/// `.ci/nvrtc.py` compiles what this writes.
#[test]
fn the_source_is_emitted_and_fits_every_card() {
    // What a block may have on the smallest cards with bf16.
    const SHARED_BYTES: u32 = 99 << 10;
    for dim in [16, 64, 96, 128] {
        assert!(has_head(dim) && attention_shared_bytes(dim) <= SHARED_BYTES);
        if let Some(folder) = std::env::var_os("CUDA_SOURCE_DIR") {
            let path = std::path::Path::new(&folder).join(format!("bf16_layers_of_{dim}.cu"));
            std::fs::write(path, source(dim)).unwrap();
        }
    }
    assert!(!has_head(8) && !has_head(144));
}
