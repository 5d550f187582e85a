//! The parts in a folder, as Spark, Hive, BigQuery and PyArrow write them.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

use percent_encoding::percent_decode_str;

use super::Part;
use crate::table::{Place, ReadError, ReadErrorKind, Result, Table, excerpt};

/// The deepest nesting of folders. The limit also ends a loop of links.
const MAX_DEPTH: usize = 16;
/// What Hive and Spark name the partition of missing values.
const MISSING: &str = "__HIVE_DEFAULT_PARTITION__";
/// The files of these tables include rows that were since deleted or replaced.
const TABLE_LOGS: [(&str, &str); 3] = [
    ("_delta_log", "a Delta"),
    (".hoodie", "a Hudi"),
    ("metadata/version-hint.text", "an Iceberg"),
];

/// The parts in the order of their names.
pub(super) fn files(folder: &Path, table: &mut Table) -> Result<Vec<(PathBuf, Part)>> {
    if let Some((_, kind)) = TABLE_LOGS.iter().find(|(log, _)| folder.join(log).exists()) {
        let message = format!("this is {kind} table, whose files hold old rows too: export it");
        return Err(ReadError::syntax(message));
    }
    if folder.join("_temporary").exists() {
        let message = "it has a _temporary folder, so parts may still be missing: wait for the \
                       writer, or delete that folder";
        return Err(ReadError::syntax(message));
    }
    let (mut files, mut skipped) = (Vec::new(), Vec::new());
    walk(folder, &Part::default(), 0, &mut files, &mut skipped)?;
    if files.is_empty() {
        return Err(ReadError::new(ReadErrorKind::Empty, "this is a folder with no Parquet files"));
    }
    if let Some(first) = skipped.first() {
        let (count, first) = (skipped.len(), excerpt(first));
        table.warn(
            Place::default(),
            format!("skipped {count} files that are not Parquet, such as {first}"),
        );
    }
    Ok(files)
}

fn walk(
    folder: &Path,
    above: &Part,
    depth: usize,
    files: &mut Vec<(PathBuf, Part)>,
    skipped: &mut Vec<String>,
) -> Result<()> {
    if depth > MAX_DEPTH {
        return Err(ReadError::limit("levels of folders", MAX_DEPTH));
    }
    let mut entries = fs::read_dir(folder)?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_cached_key(|entry| natural_key(&entry.file_name().to_string_lossy()));
    for entry in entries {
        let (path, own) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        // Such as `_SUCCESS` and the checksums.
        if own.starts_with('.') || (own.starts_with('_') && !own.contains('=')) {
            continue;
        }
        let name = above.name.as_ref().map_or(own.clone(), |above| format!("{above}/{own}"));
        let mut part = Part { name: Some(name.as_str().into()), ..above.clone() };
        if path.is_dir() {
            if let Some((key, value)) = own.split_once('=') {
                let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
                part.partitions
                    .push((decode(key), decode(if value == MISSING { "" } else { value })));
            }
            walk(&path, &part, depth + 1, files, skipped)?;
        } else if is_parquet(&path).map_err(|error| error.in_part(part.name.clone()))? {
            files.push((path, part));
        } else {
            skipped.push(name);
        }
    }
    Ok(())
}

/// A part that is damaged must be an error, and BigQuery's parts have no ending.
fn is_parquet(path: &Path) -> Result<bool> {
    if !fs::metadata(path)?.is_file() {
        return Ok(false);
    }
    let mut start = Vec::new();
    File::open(path)?.take(4).read_to_end(&mut start)?;
    Ok(start == b"PAR1" || path.extension().is_some_and(|end| end == "parquet" || end == "pq"))
}

/// Puts `part-2` before `part-10`, since the order numbers the items that have no names.
fn natural_key(name: &str) -> Vec<String> {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let padded = runs.map(|run| match String::from_utf8_lossy(run) {
        digits if run[0].is_ascii_digit() => format!("{digits:0>20}"),
        other => other.into(),
    });
    padded.chain([name.into()]).collect()
}
