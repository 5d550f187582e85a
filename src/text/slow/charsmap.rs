//! SentencePiece's table of replacements: the size of a trie, the trie, and the texts it points to.

use tokenizers::normalizers::Precompiled;

/// `None` for a model that replaces nothing.
pub(super) fn parse(bytes: &[u8]) -> Result<Option<Precompiled>, String> {
    if bytes.is_empty() {
        return Ok(None);
    }
    let parsed = check(bytes).and_then(|()| Precompiled::from(bytes).ok());
    parsed.map(Some).ok_or_else(|| "its `precompiled_charsmap` is damaged".into())
}

/// `Precompiled` trusts the size and follows the trie unchecked, so damage would make it panic.
/// The trie is a double array of Darts: a node's children lie at its place XOR its offset XOR a
/// byte.
fn check(bytes: &[u8]) -> Option<()> {
    const IS_VALUE: u32 = 1 << 31;
    const HAS_VALUE: u32 = 1 << 8;
    const LONG_OFFSET: u32 = 1 << 9;

    let (size, rest) = bytes.split_first_chunk()?;
    let (trie, texts) = rest.split_at_checked(u32::from_le_bytes(*size) as usize)?;
    let (texts, (units, [])) = (str::from_utf8(texts).ok()?, trie.as_chunks()) else { return None };
    let units: Vec<_> = units.iter().map(|&unit| u32::from_le_bytes(unit)).collect();
    if units.first()? & IS_VALUE != 0 {
        return None;
    }
    for (place, &unit) in units.iter().enumerate().filter(|(_, unit)| *unit & IS_VALUE == 0) {
        let offset = (unit >> 10) << if unit & LONG_OFFSET == 0 { 0 } else { 8 };
        let children = place ^ offset as usize;
        units.get(children | 0xff)?;
        if unit & HAS_VALUE != 0 {
            texts.get((units[children] & !IS_VALUE) as usize..)?;
        }
    }
    Some(())
}
