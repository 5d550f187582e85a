//! The sizes that a file claims, checked before the `parquet` crate allocates or recurses by them.
//! Field numbers are those of `parquet.thrift`.

use std::io::{self, Read};

use parquet::{
    basic::Compression,
    file::metadata::{ColumnChunkMetaData, ParquetMetaData},
};

use super::{thrift::Thrift, unreadable};
use crate::table::{ReadError, Result, excerpt, source::expansion_limit};

/// The most rows in a file. No caller accepts more.
const MAX_ROWS: u64 = 1_000_000_000;
/// The most values that a column may have for each row, on average.
const MAX_LIST_LENGTH: usize = 1 << 16;
/// The deepest nesting of a schema. A list takes two levels.
const MAX_SCHEMA_DEPTH: usize = 32;

pub(super) fn check_schema(file: &[u8]) -> Result<()> {
    let Some((rest, &[a, b, c, d, b'P', b'A', b'R', b'1'])) = file.split_last_chunk() else {
        return Err(unreadable("it does not end with PAR1, so it is cut short or encrypted"));
    };
    let damaged = || unreadable("its footer is damaged");
    let start = rest.len().checked_sub(u32::from_le_bytes([a, b, c, d]) as usize);
    let footer = start.and_then(|start| Thrift::take(&mut &rest[start..])).ok_or_else(damaged)?;
    let Some(Thrift::List(schema)) = footer.field(2) else { return Err(damaged()) };

    // The children that each open group still lacks.
    let mut open: Vec<usize> = Vec::new();
    for element in schema {
        while open.pop_if(|lacking| *lacking == 0).is_some() {}
        open.last_mut().into_iter().for_each(|lacking| *lacking -= 1);
        let children = element.field(5).map_or(Some(0), Thrift::size);
        open.push(children.filter(|&count| count < schema.len()).ok_or_else(damaged)?);
        if open.len() > MAX_SCHEMA_DEPTH {
            return Err(ReadError::limit("levels of nesting", MAX_SCHEMA_DEPTH));
        }
    }
    Ok(())
}

pub(super) fn check_groups(file: &[u8], metadata: &ParquetMetaData) -> Result<()> {
    let most_rows = expansion_limit(file.len() as u64).min(MAX_ROWS) as usize;
    let (mut total, mut unclaimed) = (0usize, file.len());
    for group in metadata.row_groups() {
        let rows = usize::try_from(group.num_rows()).unwrap_or(usize::MAX);
        total = total.saturating_add(rows);
        if total > most_rows {
            return Err(ReadError::limit("rows in a file of this size", most_rows));
        }
        for column in group.columns() {
            if column.num_values() as u64 > rows.saturating_mul(MAX_LIST_LENGTH) as u64 {
                return Err(ReadError::limit("values in a list", MAX_LIST_LENGTH));
            }
            check_pages(file, column, &mut unclaimed).ok_or_else(|| {
                let column = excerpt(&column.column_path().string());
                unreadable(&format!("a page of {column} is damaged, or expands past the limit"))
            })?;
        }
    }
    Ok(())
}

fn check_pages(file: &[u8], column: &ColumnChunkMetaData, unclaimed: &mut usize) -> Option<()> {
    let start = column.dictionary_page_offset().unwrap_or(column.data_page_offset());
    let length = usize::try_from(column.compressed_size()).ok()?;
    // Columns that overlap would have their pages read many times.
    *unclaimed = unclaimed.checked_sub(length)?;
    let mut pages = file.get(usize::try_from(start).ok()?..)?.get(..length)?;
    while !pages.is_empty() {
        let header = Thrift::take(&mut pages)?;
        let page = pages.split_off(..header.field(3)?.size()?)?;
        let stored = page.len();
        let expanded = match column.compression() {
            Compression::UNCOMPRESSED => stored,
            _ => header.field(2)?.size()?,
        };
        let entries = header.field(7).map_or(Some(0), |dictionary| dictionary.field(1)?.size())?;
        if expanded as u64 > expansion_limit(stored as u64) || entries > expanded {
            return None;
        }
        if let Compression::BROTLI(_) = column.compression() {
            check_brotli(page, &header, expanded)?;
        }
    }
    Some(())
}

/// The `parquet` crate expands a Brotli page to its end, whatever size it claims, and that can be
/// a million times larger.
fn check_brotli(page: &[u8], header: &Thrift, claimed: usize) -> Option<()> {
    // A data page of version 2 starts with its levels, which are not compressed.
    let levels = |v2: &Thrift| v2.field(5)?.size()?.checked_add(v2.field(6)?.size()?);
    let compressed = page.get(header.field(8).map_or(Some(0), levels)?..)?;
    let mut expanded = brotli::Decompressor::new(compressed, 4096).take(claimed as u64 + 1);
    // An error is left to the reader, as such a page may also be stored plain.
    let _ = io::copy(&mut expanded, &mut io::sink());
    (expanded.limit() > 0).then_some(())
}
