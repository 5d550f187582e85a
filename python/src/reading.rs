//! From files to an index, with what there is to say of how they were read.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use burn_static::{
    ErrorKind,
    catalog::{
        AttributeType, DateOrder, DecimalMark, Format, ReadOptions, ReadReport, ReadWarning,
    },
    index::IndexBuilder,
    text::{TextReport, Tokenizer},
};
use pyo3::prelude::*;
use serde::Deserialize;

use crate::{
    errors::{CatalogError, OrRaise},
    index::Index,
    options::{parse, with},
    threads,
};

/// The flags of `burn-static build` that say how to read a file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Flags {
    id_column: Option<Vec<String>>,
    name_column: Option<String>,
    #[serde(default)]
    numbered: bool,
    count_from: Option<u32>,
    digits: Option<bool>,
    id_base: Option<u32>,
    transpose: Option<bool>,
    format: Option<Format>,
    delimiter: Option<String>,
    sheet: Option<String>,
    header: Option<bool>,
    encoding: Option<String>,
    decimal_mark: Option<DecimalMark>,
    date_order: Option<DateOrder>,
    #[serde(default)]
    types: BTreeMap<String, Kind>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Number,
    Date,
    Text,
}

/// An index, and the lines that the command line would print beside it.
#[derive(IntoPyObject)]
pub struct Read {
    index: Index,
    warnings: Vec<String>,
    report: Option<String>,
}

/// `flags` and `settings` are JSON, of [`Flags`] and of an [`IndexBuilder`].
#[pyfunction]
pub fn build(
    py: Python<'_>,
    path: PathBuf,
    flags: &str,
    settings: &str,
    tokenizer: Option<PathBuf>,
    id_template: Option<String>,
    use_fast: Option<bool>,
) -> PyResult<Read> {
    let options = read_options(flags)?;
    let builder: IndexBuilder = parse(settings).or_raise::<CatalogError>()?;
    threads::run(py, move |_| {
        let tokenizer = tokenizer.map(|name| {
            let mut tokenizer = Tokenizer::open(name)?;
            if let Some(use_fast) = use_fast {
                tokenizer = tokenizer.use_fast(use_fast)?;
            }
            match id_template {
                Some(template) => tokenizer.with_id_template(&template),
                None => Ok(tokenizer),
            }
        });
        let tokenizer = tokenizer.transpose().or_raise::<CatalogError>()?;
        read(&path, &options, &builder, tokenizer)
    })
}

/// An index of new items for `old`: numbered after its own, and spelled by its tokenizer.
#[pyfunction]
pub fn read_more(py: Python<'_>, path: PathBuf, flags: &str, old: &Index) -> PyResult<Read> {
    let old = old.host().clone();
    let options = read_options(flags)?.continuing(old.items());
    threads::run(py, move |_| {
        let tokenizer = match Tokenizer::of(&old) {
            Err(error) if error.kind() == ErrorKind::NoTokenizer => None,
            tokenizer => Some(tokenizer.or_raise::<CatalogError>()?),
        };
        read(&path, &options, &IndexBuilder::new(), tokenizer)
    })
}

/// `old` with the attributes in a file.
#[pyfunction]
pub fn join(py: Python<'_>, path: PathBuf, flags: &str, old: &Index) -> PyResult<Read> {
    let (old, options) = (old.host().clone(), read_options(flags)?);
    threads::run(py, move |_| {
        let attributes = options.read_attributes(path, old.items()).or_raise::<CatalogError>()?;
        Read::new(
            old.with_attributes(&attributes),
            attributes.warnings(),
            Some(attributes.report()),
        )
    })
}

impl Read {
    fn new(
        index: burn_static::Index,
        warnings: &[ReadWarning],
        report: Option<&ReadReport>,
    ) -> PyResult<Self> {
        Ok(Self {
            index: Index::new(&index)?,
            warnings: warnings.iter().map(ToString::to_string).collect(),
            report: report.map(ToString::to_string),
        })
    }
}

fn read(
    path: &Path,
    options: &ReadOptions,
    builder: &IndexBuilder,
    tokenizer: Option<Tokenizer>,
) -> PyResult<Read> {
    let (catalog, losses) = match &tokenizer {
        Some(tokenizer) => tokenizer.read_catalog(path, options).or_raise::<CatalogError>()?,
        None => (options.read(path).or_raise::<CatalogError>()?, TextReport::default()),
    };
    let mut index = builder.build(&catalog).or_raise::<CatalogError>()?;
    if let Some(tokenizer) = tokenizer {
        index = tokenizer.label(index);
    }
    let mut read = Read::new(index, catalog.warnings(), catalog.report())?;
    read.warnings.extend(losses.warnings(catalog.items()));
    Ok(read)
}

fn read_options(json: &str) -> PyResult<ReadOptions> {
    let flags: Flags = parse(json).or_raise::<CatalogError>()?;
    let mut options = ReadOptions::new().id_columns(flags.id_column.unwrap_or_default());
    options = with(options, flags.name_column, ReadOptions::name_column);
    options = with(options, flags.count_from, ReadOptions::count_from);
    options = with(options, flags.digits, ReadOptions::digits);
    options = with(options, flags.format, ReadOptions::format);
    options = with(options, flags.delimiter, ReadOptions::long_delimiter);
    options = with(options, flags.sheet, ReadOptions::sheet);
    options = with(options, flags.header, ReadOptions::header);
    options = with(options, flags.encoding, ReadOptions::encoding);
    options = with(options, flags.decimal_mark, ReadOptions::decimal_mark);
    options = with(options, flags.date_order, ReadOptions::date_order);
    if flags.numbered {
        options = options.numbered();
    }
    options = with(options, flags.id_base, ReadOptions::id_base);
    options = with(options, flags.transpose, |options, is_transposed| match is_transposed {
        true => options.transposed(),
        false => options.untransposed(),
    });
    for (column, kind) in flags.types {
        let kind = match kind {
            Kind::Number => AttributeType::Number,
            Kind::Date => AttributeType::Date,
            Kind::Text => AttributeType::Text,
        };
        options = options.attribute_type(&column, kind);
    }
    Ok(options)
}
