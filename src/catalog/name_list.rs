//! A list of item names in a file.

use std::path::Path;

use super::{ReadOptions, names::row_number};
use crate::table::{Expected, FileOptions, Format, Header, ReadError, Result, Source, list};

impl ReadOptions {
    /// Reads a list of item names, such as [`Items::mask_of`](super::Items::mask_of) takes, from a
    /// file or from standard input for `-`. The file has one name per line, or a JSON list. If
    /// names are paired with row numbers, in a JSON object or across a tab, they are returned in
    /// row order.
    ///
    /// Line ends and gzip are handled as in a catalogue, and of the options only the encoding
    /// counts. Empty lines, and spaces around a name, are dropped.
    pub fn read_names(&self, path: impl AsRef<Path>) -> Result<Vec<String>, ReadError> {
        let source = Source::open(path.as_ref())?;
        let file = source.name().to_owned();
        self.names_in(source).map_err(|error| error.in_file(&file))
    }

    fn names_in(&self, source: Source) -> Result<Vec<String>> {
        let start: Vec<_> =
            source.head().iter().filter(|byte| byte.is_ascii_graphic()).take(2).collect();
        let is_json = source.format(&FileOptions::default())? == Some(Format::Json)
            || matches!(start[..], [b'[' | b'{', b'"']);
        let format = Some(if is_json { Format::Json } else { Format::Lines });
        let options = FileOptions { format, ..self.file.shared() };
        let (mut names, mut keys) = (Vec::new(), Vec::new());
        source.read_rows(&options, &Expected::default(), &mut |row| {
            let header = row.header;
            if header.names.iter().any(|name| name != Header::KEY && name != Header::VALUE) {
                return Err(ReadError::syntax("expected names, got records").at(row.start.clone()));
            }
            let last = header.names.len().saturating_sub(1);
            keys.extend((last > 0).then(|| row.get(0).to_owned()));
            // A list of numbers comes as one row.
            match list::texts(row.get(last)).filter(|_| is_json && last == 0 && names.is_empty()) {
                Some(all) => names.extend(all),
                None => names.push(row.filled(last, "a name")?.to_owned()),
            }
            Ok(())
        })?;
        if !keys.is_empty() {
            let pairs: Vec<_> =
                keys.iter().zip(&names).map(|(key, value)| [&**key, &**value]).collect();
            let refuse =
                || ReadError::syntax("expected an object of names and their rows, from 0 or 1");
            return in_row_order(&pairs).ok_or_else(refuse);
        }
        let pairs =
            names.iter().map(|line| line.split_once('\t').map(|(a, b)| [a.trim(), b.trim()]));
        Ok(pairs
            .collect::<Option<Vec<_>>>()
            .and_then(|pairs| in_row_order(&pairs))
            .unwrap_or(names))
    }
}

/// One side of each pair, if the other sides number them from 0 or from 1.
fn in_row_order(pairs: &[[&str; 2]]) -> Option<Vec<String>> {
    [(0, 0), (1, 0), (0, 1), (1, 1)].into_iter().find_map(|(side, first)| {
        let mut names = vec![None; pairs.len()];
        for pair in pairs {
            let row = row_number(pair[side])?.checked_sub(first)?;
            *names.get_mut(row)? = Some(pair[1 - side].to_owned());
        }
        names.into_iter().collect()
    })
}
