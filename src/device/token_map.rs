//! From the codes of an ID to the tokens of a model.

use std::{collections::HashMap, sync::Arc};

use burn::tensor::Device;

use super::tensors::Words;
use crate::{Error, index::Index};

/// Which column of the model's logits stands for each code of an ID.
///
/// A model sees and scores its own tokens. Hits, prefixes and training targets are always in the
/// catalogue's codes, and ties go to the lower code.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TokenMap {
    /// A code is its own token at every level, and logits cover the index's vocabulary.
    #[default]
    Same,
    /// Code `c` at level `l` is token `offsets[l] + c`.
    Offsets(Vec<u32>),
    /// Code `c` at level `l` is token `table[l][c]`. Entries for codes that no ID has at that level
    /// are ignored.
    Table(Vec<Vec<u32>>),
}

/// A [`TokenMap`] at one level: `table[code]` if there is a table, else `offset + code`.
#[derive(Debug, Default)]
pub(crate) struct LevelMap {
    pub offset: u32,
    pub table: Option<Words>,
    /// The fewest columns that logits may have.
    pub columns: usize,
    /// The table on the host, and its inverse.
    tokens: Vec<u32>,
    codes: HashMap<u32, u32>,
}

impl LevelMap {
    pub fn token(&self, code: u32) -> u32 {
        if self.table.is_some() { self.tokens[code as usize] } else { self.offset + code }
    }

    #[cfg(feature = "cube")]
    pub fn host_table(&self) -> Option<&[u32]> {
        self.table.as_ref().map(|_| &self.tokens[..])
    }

    pub fn code(&self, token: u32) -> u32 {
        if self.table.is_some() { self.codes[&token] } else { token - self.offset }
    }

    /// The code that `token` stands for, or `None` if it stands for no code.
    pub fn find_code(&self, token: u32) -> Option<u32> {
        match self.table {
            Some(_) => self.codes.get(&token).copied(),
            None => token.checked_sub(self.offset),
        }
    }
}

/// Tokens are signed 32-bit integers on the device.
const MAX_TOKEN: u64 = i32::MAX as u64 - 1;

impl TokenMap {
    pub(super) fn resolve(&self, index: &Index, device: &Device) -> Result<Arc<[LevelMap]>, Error> {
        let resolve = |level| {
            let map = self.resolve_level(index, level, device);
            map.map_err(|reason| {
                Error::mismatch(format!("the token map does not suit level {level}: {reason}"))
            })
        };
        (0..index.max_length()).map(resolve).collect()
    }

    fn resolve_level(&self, index: &Index, at: usize, device: &Device) -> Result<LevelMap, String> {
        let level = &index.levels()[at];
        let short = |got| format!("the map has {got} levels and the index {}", index.max_length());
        let columns = |largest: u64| match largest {
            ..=MAX_TOKEN => Ok(largest as usize + 1),
            _ => Err(format!("token {largest} is past the limit of {MAX_TOKEN}")),
        };
        match self {
            Self::Same => Ok(LevelMap { columns: index.vocab_size(), ..LevelMap::default() }),
            Self::Offsets(offsets) => {
                let &offset = offsets.get(at).ok_or_else(|| short(offsets.len()))?;
                let columns = columns(u64::from(offset) + u64::from(level.max_token))?;
                Ok(LevelMap { offset, columns, ..LevelMap::default() })
            }
            Self::Table(tables) => {
                let given = tables.get(at).ok_or_else(|| short(tables.len()))?;
                let mut used = vec![false; level.max_token as usize + 1];
                let tokens = level.tokens.view();
                (0..level.len() as u32).for_each(|node| used[tokens.get(node) as usize] = true);

                let (mut table, mut codes) = (vec![0; used.len()], HashMap::new());
                for code in (0..used.len()).filter(|&code| used[code]) {
                    let &token = given.get(code).ok_or(format!("code {code} has no token"))?;
                    if let Some(other) = codes.insert(token, code as u32) {
                        return Err(format!("codes {other} and {code} are both token {token}"));
                    }
                    table[code] = token;
                }
                let columns = columns(codes.keys().max().map_or(0, |&token| token.into()))?;
                let words = Some(Words::new(table.clone(), device));
                Ok(LevelMap { offset: 0, table: words, columns, tokens: table, codes })
            }
        }
    }
}
