//! From the bytes of an array to its values.

use std::io::Read;

use half::{bf16, f16};

use super::{Matrix, Wanted};
use crate::table::{Place, ReadError, ReadErrorKind, Result, Value};

const CHUNK_VALUES: u64 = 1 << 13;

pub(super) struct Encoding {
    /// The array's dimensions, whose product fits a `u64`.
    pub(super) shape: Vec<u64>,
    pub(super) element: Element,
    pub(super) is_big_endian: bool,
    pub(super) is_column_major: bool,
}

/// An element type, with its size in bytes: at least 1, and for a number 1, 2, 4 or 8.
#[derive(Clone, Copy)]
pub(super) enum Element {
    Signed(usize),
    Unsigned(usize),
    Float(usize),
    BrainFloat,
    /// NumPy's strings, which are filled up with zeros.
    Utf32(usize),
    Bytes(usize),
}

impl Element {
    fn size(self) -> usize {
        match self {
            Self::Signed(size) | Self::Unsigned(size) | Self::Float(size) => size,
            Self::Utf32(size) | Self::Bytes(size) => size,
            Self::BrainFloat => 2,
        }
    }
}

impl Encoding {
    pub(super) fn numbers<T: Copy>(
        &self,
        bytes: &mut impl Read,
        wanted: &Wanted<T>,
    ) -> Result<Matrix<T>> {
        let shape = &self.shape;
        let (rows, columns) = match shape[..] {
            [rows] => (rows, 1),
            [rows, columns] => (rows, columns),
            _ => {
                return Err(ReadError::syntax(format!(
                    "expected two dimensions, got shape {shape:?}"
                )));
            }
        };
        let (total, size) = (rows * columns, self.element.size());
        if total == 0 {
            let message = format!("the array is empty: its shape is {shape:?}");
            return Err(ReadError::new(ReadErrorKind::Empty, message));
        } else if let Element::Utf32(_) | Element::Bytes(_) = self.element {
            return Err(ReadError::syntax("expected integers or floats, got strings"));
        }

        // Memory follows the bytes that arrive, never the header's claim.
        let (mut values, mut chunk) = (Vec::new(), Vec::new());
        while (values.len() as u64) < total {
            let length = (total - values.len() as u64).min(CHUNK_VALUES) * size as u64;
            chunk.clear();
            if bytes.take(length).read_to_end(&mut chunk)? < length as usize {
                return Err(self.cut_short(values.len() + chunk.len() / size));
            }
            for bytes in chunk.chunks_exact(size) {
                let number = self.number(bytes);
                let Some(value) = (wanted.convert)(number) else {
                    let at = values.len() as u64;
                    let (row, column) = match self.is_column_major {
                        true => (at % rows, at / rows),
                        false => (at / columns, at % columns),
                    };
                    let place = Place::row(row).column(column as usize + 1);
                    return Err(ReadError::expected(wanted.expected, &number.to_string()).at(place));
                };
                values.push(value);
            }
        }
        if bytes.read(&mut [0])? > 0 {
            return Err(ReadError::syntax(format!(
                "expected the file to end after {total} values"
            )));
        }
        values.shrink_to_fit();
        Ok(match self.is_column_major {
            true => Matrix { columns: rows as usize, values }.transposed(),
            false => Matrix { columns: columns as usize, values },
        })
    }

    /// The values of an array with one dimension, as a table would spell them.
    pub(super) fn texts(&self, bytes: &[u8]) -> Result<Vec<String>> {
        let values = bytes.chunks_exact(self.element.size());
        if self.shape != [values.len() as u64] {
            return Err(self.cut_short(values.len()));
        }
        let letter = |unit| char::from_u32(self.bits(unit) as u32).unwrap_or('\u{fffd}');
        let text = |bytes| match self.element {
            Element::Signed(_) => self.signed(bytes).to_string(),
            Element::Unsigned(_) => self.bits(bytes).to_string(),
            Element::Float(_) | Element::BrainFloat => {
                Value::Number(self.number(bytes)).to_string()
            }
            Element::Utf32(_) => <[u8]>::chunks_exact(bytes, 4).map(letter).collect(),
            Element::Bytes(_) => String::from_utf8_lossy(bytes).into(),
        };
        Ok(values.map(|bytes| text(bytes).trim_end_matches('\0').trim().into()).collect())
    }

    #[inline]
    fn number(&self, bytes: &[u8]) -> f64 {
        match self.element {
            Element::Signed(_) => self.signed(bytes) as f64,
            Element::Float(2) => f16::from_bits(self.bits(bytes) as u16).into(),
            Element::Float(4) => f32::from_bits(self.bits(bytes) as u32).into(),
            Element::Float(_) => f64::from_bits(self.bits(bytes)),
            Element::BrainFloat => bf16::from_bits(self.bits(bytes) as u16).into(),
            _ => self.bits(bytes) as f64,
        }
    }

    #[inline]
    fn signed(&self, bytes: &[u8]) -> i64 {
        let unused = 64 - 8 * bytes.len();
        (self.bits(bytes) << unused) as i64 >> unused
    }

    #[inline]
    fn bits(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.is_big_endian {
            bytes.iter().fold(0, append)
        } else {
            bytes.iter().rfold(0, append)
        }
    }

    fn cut_short(&self, got: usize) -> ReadError {
        let total: u64 = self.shape.iter().product();
        ReadError::syntax(format!("expected {total} values, but the file ends after {got}"))
    }
}
