//! Which columns hold the codes of an ID.

use std::collections::HashSet;

use super::{id_columns::IdColumns, layout::level_families, name_column, spelling, usual};
use crate::{
    catalog::ReadOptions,
    table::{Header, Line, ReadError, Readings, Result, Sample, Usual, cell, list, plainest},
};

pub(super) fn find(sample: &Sample, options: &ReadOptions) -> Result<IdColumns> {
    let (header, name) = (sample.header, sample.chosen(&options.name_column)?);
    let found = match (IdColumns::chosen(sample, options)?, header.map()) {
        (Some(chosen), _) => Some(chosen),
        (_, Some((key, value))) if name == Some(value) => Some(IdColumns::whole(key)),
        (_, Some(map)) if name.is_none() => Some(IdColumns::whole(in_map(sample, map, options)?)),
        _ if let Some(value) = header.find(Usual(Header::VALUE)) => Some(IdColumns::whole(value)),
        // pandas numbers the columns that have no names, from 0.
        _ if header.name(0) == "0" => one_of(sample, without_header(sample, name, options)?)?,
        _ if sample.has_header() => one_of(sample, under_header(sample, name))?,
        _ => one_of(sample, without_header(sample, name, options)?)?,
    };
    let advice = "choose one with --id-column, index text with --tokenizer, or make IDs of the titles \
                  with `burn-static ids FILE -o items.csv --embed sentence-transformers/all-MiniLM-L6-v2`";
    found.ok_or_else(|| sample.missing("column of IDs such as 12 7 99", advice))
}

/// Picks the only candidate in `all`. Columns that spell the same IDs differently count as one.
fn one_of(sample: &Sample, all: Vec<IdColumns>) -> Result<Option<IdColumns>> {
    let (mut readings, mut own, mut other) = (Readings::of("the IDs"), Vec::new(), Vec::new());
    for (at, id) in all.iter().enumerate() {
        let is_same = |earlier: &IdColumns| {
            sample.rows.iter().all(|row| {
                let row = Line { header: sample.header, row };
                id.read(row, &mut own).and(earlier.read(row, &mut other)).is_ok() && own == other
            })
        };
        let is_new = !sample.is_whole || !all[..at].iter().any(is_same);
        let columns = plainest([sample.select(|at| id.is_open && id.contains(at)), id.all.clone()]);
        let (meaning, flag) =
            (sample.header.mention(id.first()), sample.flag("--id-column", &columns));
        let meaning = if id.is_whole() { meaning } else { format!("the columns from {meaning}") };
        readings = readings.or(is_new, Some(id.clone()), meaning, &flag);
    }
    readings.settle()
}

/// Whether a column's cells are mostly whole IDs, and not single codes.
fn has_ids(sample: &Sample, column: usize) -> bool {
    sample.mostly(column, spelling::is_id)
}

/// Whether a column mostly holds prices such as `4,50`, which could also be read as IDs.
fn has_prices(sample: &Sample, column: usize) -> bool {
    sample.mostly(column, |cell| cell::parse_number(cell, cell::DecimalMark::Comma).is_some())
}

fn under_header(sample: &Sample, name: Option<usize>) -> Vec<IdColumns> {
    let header = sample.header;
    let whole = |columns: Vec<usize>| {
        Vec::from_iter(columns.into_iter().filter(|&at| Some(at) != name).map(IdColumns::whole))
    };
    let named = header.all(usual::IDS);
    // `item,codes` above `a,12,7,99`.
    if let [last] = named[..]
        && last + 1 == sample.width
        && sample.rows[0].len() > sample.width
        && cell::is_digits(sample.rows[0].get(last))
    {
        return vec![IdColumns::from(last)];
    }
    let families = |is_fit: &dyn Fn(&str, &[usize]) -> bool| {
        let fitting = level_families(header)
            .into_iter()
            .filter(|(prefix, all)| is_fit(prefix, all) && sample.is_data(all[0]));
        Vec::from_iter(fitting.map(|(_, all)| IdColumns::new(all)))
    };
    let is_plain = |at| !sample.has_dates(at) && !has_prices(sample, at);
    let lettered =
        sample.select(|at| Some(at) != name && header.plain(at).len() == 1 && sample.is_data(at));
    // A lone `id` of plain numbers beside other columns names the items.
    let is_name =
        |at| header.plain(at) == "id" && sample.width > 1 && sample.mostly(at, cell::is_digits);
    plainest([
        whole(sample.select(|at| named.contains(&at) && has_ids(sample, at))),
        whole(named),
        families(&|prefix, _| usual::LEVELS.has(prefix)),
        whole(sample.select(|at| has_ids(sample, at) && is_plain(at))),
        families(&|_, all| all.len() > 1),
        Vec::from_iter((lettered.len() > 1).then_some(IdColumns::new(lettered))),
        whole(sample.select(|at| {
            usual::VAGUE_IDS.has(header.name(at)) && sample.is_data(at) && !is_name(at)
        })),
    ])
}

/// A JSON map leads from an item to its ID, or from an ID to its items.
fn in_map(sample: &Sample, (key, value): (usize, usize), options: &ReadOptions) -> Result<usize> {
    let length = |cell| list::bracketed(cell).map(|all| all.len());
    let lists: Vec<_> = sample.cells(value).filter_map(length).collect();
    let has_items = |least| name_column::listed_items(sample, value).is_none_or(|it| it >= least);
    let has_tags =
        |column| has_ids(sample, column) && sample.mostly(column, |cell| cell.contains('<'));

    let is_large = sample.numbers(key).any(|number| number >> 16 > 0);
    let is_single = |cell: &str| !spelling::is_id(cell) && !cell.starts_with('0') || cell == "0";
    let may_be_packed = sample.has_lists(value) || is_large && sample.all(value, is_single);
    if sample.all(key, cell::is_digits) && may_be_packed {
        if options.id_base.is_some() || options.digits.is_some() {
            return Ok(key);
        }
        let is_even = lists.iter().all(|&length| length == lists[0].max(2));
        let is_telling = lists.len() >= 100 || (lists.len() >= 8 || is_large) && !is_even;
        let has_records = sample.mostly(value, |cell| cell.starts_with("[{"));
        if has_records || lists.is_empty() || has_items(0.99) && !has_tags(value) && is_telling {
            return Err(ReadError::columns(
                "the keys look like IDs, each with its items: give --id-base N if a key packs codes \
                 in base N, --id-column 1 if it is one code, or --id-column 2 if the keys are names",
            ));
        }
    }
    let keys_hold = has_tags(key) || has_ids(sample, key) && has_items(0.9);
    let is_long = |cell| spelling::is_id(cell) && length(cell).is_none_or(|length| length > 1);
    let values_hold =
        !keys_hold || has_tags(value) || !has_tags(key) && sample.cells(value).all(is_long);
    Readings::of("the IDs")
        .or(keys_hold, key, "the keys", &sample.flag("--id-column", &[key]))
        .or(values_hold, value, "the values", &sample.flag("--id-column", &[value]))
        .settle()
}

fn without_header(
    sample: &Sample,
    name: Option<usize>,
    options: &ReadOptions,
) -> Result<Vec<IdColumns>> {
    let (may_have_names, rows) = (name.is_none() && !options.numbered, sample.rows.len());
    let whole = |test: &dyn Fn(usize) -> bool| {
        let columns = sample.select(|at| Some(at) != name && has_ids(sample, at) && test(at));
        Vec::from_iter(columns.into_iter().map(IdColumns::whole))
    };
    let (dates, prices) = (whole(&|at| sample.has_dates(at)), whole(&|at| has_prices(sample, at)));
    let plain = whole(&|at| !sample.has_dates(at) && !has_prices(sample, at));
    let is_level = |&at: &usize| Some(at) != name && sample.is_data(at) && !has_ids(sample, at);
    let levels: Vec<_> =
        sample.columns().skip_while(|at| !is_level(at)).take_while(is_level).collect();
    if !plain.is_empty() || levels.is_empty() || levels.len() == 1 && !prices.is_empty() {
        return Ok(plainest([plain, prices, dates]));
    }

    let (mut first, last) = (levels[0], levels[levels.len() - 1]);
    let is_spaced = sample.header.delimiter == Some(b' ');
    if may_have_names && first == 0 && last > 0 {
        first = usize::from(first_column_names(sample, last)?);
    } else if may_have_names && first == 1 && options.file.delimiter.is_none() {
        // As in `mug 12,7,99`.
        let names = sample
            .cells(0)
            .filter_map(|cell| cell.split_once(' ').filter(|it| cell::is_digits(it.1)));
        let is_code = sample.header.delimiter == Some(b',')
            && HashSet::<_>::from_iter(names.map(|it| it.0)).len() == rows;
        Readings::of("the number after each name")
            .or(is_code, (), "a code", "--delimiter space")
            .or(true, (), "a part of the name", "--delimiter ,")
            .settle()?;
    }
    // The rows of `1|Amber Road|1990` and of `B07 0` are numbered, and have no IDs.
    let is_numbered =
        first == 0 && !is_spaced && sample.is_distinct(0) || rows >= 8 && sample.counts_rows(first);
    if levels.len() == 1 && sample.width > 1 && is_numbered {
        return Ok(Vec::new());
    }
    // Between spaces, a word after the codes is a mistake and not a column.
    let is_open = is_spaced || last + 1 == sample.columns().end && first < last;
    let id = match is_open && name.is_none_or(|name| name < first) {
        true => IdColumns::from(first),
        false => IdColumns::new((first..=last).collect()),
    };
    Ok([vec![id], prices].concat())
}

/// Whether a first column of numbers holds names. Codes repeat, as IDs share their prefixes.
fn first_column_names(sample: &Sample, last: usize) -> Result<bool> {
    let rows = sample.rows.len();
    let is_padded = |cell: &str| cell.len() > 1 && cell.starts_with('0') && cell::is_digits(cell);
    let has_padding = sample.cells(0).any(is_padded) && !sample.cells(1).any(is_padded);
    let largest_code = (1..=last).flat_map(|column| sample.numbers(column)).max();
    let is_above = rows >= 8 && sample.numbers(0).min() > largest_code;
    let is_marked = is_above || rows >= 4 && sample.counts_rows(0);
    let names_hold = has_padding || sample.varies(0, 99) && (is_marked || rows >= 100);
    let is_sure = rows >= if is_marked { 100 } else { 1000 } && (is_above || sample.is_distinct(0));
    let codes_hold = !names_hold || !has_padding && !is_sure;
    Readings::of("the first column")
        .or(names_hold, true, "names", "--name-column 1")
        .or(codes_hold, false, "codes", "--numbered")
        .settle()
}
