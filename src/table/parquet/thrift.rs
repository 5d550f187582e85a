//! Enough of Thrift's compact protocol to see the sizes that a Parquet file claims. The `parquet`
//! crate keeps its own decoder private.

/// Parquet's own structures nest 8 deep.
const MAX_DEPTH: usize = 32;
const STRUCT: u8 = 12;

pub(super) enum Thrift {
    Integer(i64),
    List(Vec<Self>),
    Struct(Vec<(i64, Self)>),
    Other,
}

impl Thrift {
    /// Takes a struct from the start of `bytes`.
    pub(super) fn take(bytes: &mut &[u8]) -> Option<Self> {
        value(bytes, STRUCT, 0)
    }

    /// A struct's field. Of two with one number, the last counts.
    pub(super) fn field(&self, number: i64) -> Option<&Self> {
        let Self::Struct(fields) = self else { return None };
        fields.iter().rfind(|field| field.0 == number).map(|field| &field.1)
    }

    pub(super) fn size(&self) -> Option<usize> {
        let Self::Integer(integer) = *self else { return None };
        usize::try_from(integer).ok()
    }
}

/// Each value takes at least a byte, so no claimed count outlasts the input.
fn value(bytes: &mut &[u8], kind: u8, depth: usize) -> Option<Thrift> {
    let skipped = match kind {
        1..=3 => 1,
        4..=6 => return signed(bytes).map(Thrift::Integer),
        7 => 8,
        8 => usize::try_from(unsigned(bytes)?).ok()?,
        13 => 16,
        9 | 10 if depth < MAX_DEPTH => {
            let head = *bytes.split_off_first()?;
            let count = if head >> 4 == 15 { unsigned(bytes)? } else { u64::from(head >> 4) };
            let elements = (0..count).map(|_| value(bytes, head & 15, depth + 1));
            return elements.collect::<Option<_>>().map(Thrift::List);
        }
        STRUCT if depth < MAX_DEPTH => return fields(bytes, depth + 1).map(Thrift::Struct),
        _ => return None,
    };
    bytes.split_off(..skipped).map(|_| Thrift::Other)
}

fn fields(bytes: &mut &[u8], depth: usize) -> Option<Vec<(i64, Thrift)>> {
    let (mut fields, mut number) = (Vec::new(), 0i64);
    loop {
        let head = *bytes.split_off_first()?;
        if head & 15 == 0 {
            return Some(fields);
        }
        number = match head >> 4 {
            0 => i64::from(i16::try_from(signed(bytes)?).ok()?),
            step => number + i64::from(step),
        };
        // A boolean field has its value in its type.
        let field = if head & 15 <= 2 { Thrift::Other } else { value(bytes, head & 15, depth)? };
        fields.push((number, field));
    }
}

fn unsigned(bytes: &mut &[u8]) -> Option<u64> {
    let last = bytes.iter().take(10).position(|byte| byte & 0x80 == 0)?;
    Some(bytes.split_off(..=last)?.iter().rfold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)))
}

fn signed(bytes: &mut &[u8]) -> Option<i64> {
    unsigned(bytes).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}
