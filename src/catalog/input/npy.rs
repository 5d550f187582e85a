//! NumPy's `.npy` files.

use std::io::Read;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::{Place, ReadError, ReadErrorKind, Source};

/// NumPy writes 118 bytes for any matrix.
const MAX_HEADER_BYTES: usize = 4096;
const CHUNK_BYTES: u64 = 1 << 16;

/// `[rows, columns]`, row by row.
pub(crate) struct Matrix<T> {
    pub(crate) columns: usize,
    pub(crate) values: Vec<T>,
}

/// Reads an array of integers or floats with two dimensions, or with one as a single column.
/// `convert` refuses a value that is not what was `expected`.
pub(crate) fn read<T: Copy>(
    mut source: Source,
    expected: &str,
    convert: impl Fn(f64) -> Option<T>,
) -> Result<Matrix<T>, ReadError> {
    read_matrix(&mut source, expected, convert).map_err(|error| error.in_file(source.name()))
}

fn read_matrix<T: Copy>(
    source: &mut Source,
    expected: &str,
    convert: impl Fn(f64) -> Option<T>,
) -> Result<Matrix<T>, ReadError> {
    let header = read_header(source)?;
    let (rows, columns) = match *header.shape() {
        [rows] => (rows, 1),
        [rows, columns] => (rows, columns),
        ref shape => return Err(invalid(format!("expected two dimensions, got shape {shape:?}"))),
    };
    let total = header.len();
    if total == 0 {
        let message = format!("the array is empty: its shape is {:?}", header.shape());
        return Err(ReadError::new(ReadErrorKind::Empty, message));
    }
    let (size, is_big_endian, decode) = element(&header.dtype())?;
    let is_fortran = header.order() == Order::Fortran;

    // Memory follows the bytes that arrive, never the header's claim.
    let (mut values, mut chunk) = (Vec::new(), Vec::new());
    while (values.len() as u64) < total {
        let wanted = (total - values.len() as u64).saturating_mul(size as u64).min(CHUNK_BYTES);
        chunk.clear();
        if source.by_ref().take(wanted).read_to_end(&mut chunk)? < wanted as usize {
            let got = values.len() + chunk.len() / size;
            return Err(invalid(format!("expected {total} values, but the file ends after {got}")));
        }
        for bytes in chunk.chunks_exact(size) {
            let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
            let number = decode(match is_big_endian {
                true => bytes.iter().fold(0, append),
                false => bytes.iter().rfold(0, append),
            });
            let Some(value) = convert(number) else {
                let at = values.len() as u64;
                let (row, column) =
                    if is_fortran { (at % rows, at / rows) } else { (at / columns, at % columns) };
                let place = Place::row(row).column(column as usize + 1);
                return Err(ReadError::expected(expected, &number.to_string()).at(place));
            };
            values.push(value);
        }
    }
    if source.read(&mut [0])? > 0 {
        return Err(invalid(format!("expected the file to end after {total} values")));
    }
    let (rows, columns) = (rows as usize, columns as usize);
    if is_fortran {
        values = (0..values.len()).map(|at| values[at % columns * rows + at / columns]).collect();
    }
    values.shrink_to_fit();
    Ok(Matrix { columns, values })
}

/// `npyz` allocates the length that a header claims, recurses into its brackets and multiplies
/// its numbers unchecked, so all three are bounded first.
fn read_header(source: &mut Source) -> Result<NpyHeader, ReadError> {
    let (start, length) = match source.head().strip_prefix(b"\x93NUMPY") {
        Some(&[1, _, a, b, ..]) => (10, usize::from(u16::from_le_bytes([a, b]))),
        Some(&[2 | 3, _, a, b, c, d, ..]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
        _ => return Err(invalid("expected the signature of a .npy file of version 1 to 3")),
    };
    if length > MAX_HEADER_BYTES {
        return Err(ReadError::limit("bytes in a .npy header", MAX_HEADER_BYTES));
    }
    let mut bytes = vec![0; start + length];
    source.read_exact(&mut bytes).map_err(|error| invalid(format!("the .npy header: {error}")))?;
    let text = String::from_utf8_lossy(&bytes[start..]);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "{}()'\":,<>|=_ \n".contains(c);
    if text.matches(['{', '(']).count() > 2 || !text.chars().all(is_plain) {
        return Err(invalid("expected an array of plain numbers, got another .npy header"));
    }
    let shape = text.split(['(', ')']).nth(1).unwrap_or_default();
    let mut sizes = shape.split(',').map(str::trim).filter(|size| !size.is_empty());
    sizes
        .try_fold(1u64, |product, size| product.checked_mul(size.parse::<u64>().ok()?.max(1)))
        .ok_or_else(|| invalid("the array's shape is not one that a file can hold"))?;
    NpyHeader::from_reader(&bytes[..]).map_err(|error| {
        // The parser's message goes on to draw the header over several lines.
        let message = error.to_string();
        invalid(format!("the .npy header: {}", message.lines().next().unwrap_or_default()))
    })
}

/// An element's bytes, whether the first is the highest, and the way from its bits to its value.
type Element = (usize, bool, fn(u64) -> f64);

fn element(dtype: &DType) -> Result<Element, ReadError> {
    let other = || invalid(format!("expected integers or floats, got type {}", dtype.descr()));
    let DType::Plain(plain) = dtype else { return Err(other()) };
    let decode: fn(u64) -> f64 = match (plain.type_char(), plain.size_field()) {
        (TypeChar::Uint, 1 | 2 | 4 | 8) => |bits| bits as f64,
        (TypeChar::Int, 1) => |bits| f64::from(bits as i8),
        (TypeChar::Int, 2) => |bits| f64::from(bits as i16),
        (TypeChar::Int, 4) => |bits| f64::from(bits as i32),
        (TypeChar::Int, 8) => |bits| bits as i64 as f64,
        (TypeChar::Float, 2) => |bits| half::f16::from_bits(bits as u16).to_f64(),
        (TypeChar::Float, 4) => |bits| f64::from(f32::from_bits(bits as u32)),
        (TypeChar::Float, 8) => f64::from_bits,
        _ => return Err(other()),
    };
    Ok((plain.size_field() as usize, plain.endianness() == Endianness::Big, decode))
}

fn invalid(message: impl Into<String>) -> ReadError {
    ReadError::new(ReadErrorKind::Syntax, message)
}
