//! The header of NumPy's `.npy` files.

use std::io::Read;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::{Element, Encoding};
use crate::table::{ReadError, Result};

/// NumPy writes 118 bytes for any matrix.
const MAX_HEADER_BYTES: usize = 4096;

/// Leaves `file` at the first value.
pub(super) fn read_header(file: &mut impl Read) -> Result<Encoding> {
    let header = checked_header(file)?;
    let dtype = header.dtype();
    let other =
        || ReadError::syntax(format!("expected integers or floats, got type {}", dtype.descr()));
    let DType::Plain(plain) = &dtype else { return Err(other()) };
    let size = plain.size_field() as usize;
    let element = match (plain.type_char(), size) {
        (TypeChar::Uint, 1 | 2 | 4 | 8) => Element::Unsigned(size),
        (TypeChar::Int, 1 | 2 | 4 | 8) => Element::Signed(size),
        (TypeChar::Float, 2 | 4 | 8) => Element::Float(size),
        (TypeChar::UnicodeStr, 1..=0xffff) => Element::Utf32(4 * size),
        (TypeChar::ByteStr, 1..=0xffff) => Element::Bytes(size),
        _ => return Err(other()),
    };
    Ok(Encoding {
        shape: header.shape().to_vec(),
        element,
        is_big_endian: plain.endianness() == Endianness::Big,
        is_column_major: header.order() == Order::Fortran,
    })
}

/// `npyz` allocates the length that a header claims, recurses into its brackets and multiplies
/// its numbers unchecked, so all three are bounded first.
fn checked_header(file: &mut impl Read) -> Result<NpyHeader> {
    let mut bytes = Vec::new();
    file.take(12).read_to_end(&mut bytes)?;
    let (start, length) = match bytes.strip_prefix(b"\x93NUMPY") {
        Some(&[1, _, a, b, _, _]) => (10, usize::from(u16::from_le_bytes([a, b]))),
        Some(&[2 | 3, _, a, b, c, d]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => {
            return Err(ReadError::syntax(
                "expected the signature of a .npy file of version 1 to 3",
            ));
        }
    };
    if length > MAX_HEADER_BYTES {
        return Err(ReadError::limit("bytes in a .npy header", MAX_HEADER_BYTES));
    }
    bytes.resize((start + length).max(12), 0);
    file.read_exact(&mut bytes[12..])
        .map_err(|error| ReadError::syntax(format!("the .npy header: {error}")))?;
    let text = String::from_utf8_lossy(&bytes[start..]);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "{}()'\":,<>|=_ \n".contains(c);
    if text.matches(['{', '(']).count() > 2 || !text.chars().all(is_plain) {
        return Err(ReadError::syntax(
            "expected an array of plain numbers, got another .npy header",
        ));
    }
    let shape = text.split(['(', ')']).nth(1).unwrap_or_default();
    let mut sizes = shape.split(',').map(str::trim).filter(|size| !size.is_empty());
    sizes
        .try_fold(1u64, |product, size| product.checked_mul(size.parse::<u64>().ok()?.max(1)))
        .ok_or_else(|| ReadError::syntax("the array's shape is not one that a file can hold"))?;
    NpyHeader::from_reader(&bytes[..]).map_err(|error| {
        // The parser's message goes on to draw the header over several lines.
        let message = error.to_string();
        let first_line = message.lines().next().unwrap_or_default();
        ReadError::syntax(format!("the .npy header: {first_line}"))
    })
}
