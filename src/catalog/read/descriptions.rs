//! A list of products that have no IDs yet, and the text that describes each.

use super::{
    collect::{self, Collected},
    id_columns::IdColumns,
    layout::Layout,
    text_ids::{self, TextIds},
    usual,
};
use crate::{
    catalog::{ReadOptions, texts::Texts},
    table::{ColumnRole, Result, Sample, Source, Usual, cell, plain_name, plainest},
};

/// The columns that say what a product is. Other text, such as an address or a state of stock,
/// would only blur an embedding.
const TITLES: Usual = Usual("title producttitle name productname itemname text");
/// Columns that do not tell products apart, and so are used only with a title or a description.
const KINDS: Usual = Usual("brand category categories genres");
const DESCRIPTIONS: Usual = Usual("description productdescription");

/// Each item's text, and the plain names of the columns that it is made of. Those are the ID
/// columns of `options`, or else the `earlier` ones if the file has the first of them, or else the
/// usual ones.
pub(crate) fn read(
    source: Source,
    options: &ReadOptions,
    earlier: &[String],
) -> Result<(Collected<Texts>, Vec<String>)> {
    let expected = usual::expected_text(options, &[TITLES, KINDS, DESCRIPTIONS]);
    let names = std::cell::Cell::new(Vec::new());
    let read = collect::read(source, options, &expected, ColumnRole::Text, |sample| {
        let (header, chosen) = (sample.header, IdColumns::chosen(sample, options)?);
        let id = chosen.map_or_else(|| usual_columns(sample, earlier).map(IdColumns::new), Ok)?;
        names.set(
            id.all.iter().filter_map(|&at| header.names.get(at)).map(|it| plain_name(it)).collect(),
        );
        // A first column such as `code` names the products, as it will in the catalogue.
        let mut layout = match Layout::around(id.clone(), None, sample, options) {
            Ok(layout) if layout.name.is_some_and(|at| !header.name(at).is_empty()) => layout,
            _ => Layout::around(id.clone(), Some(id.first()), sample, options)?,
        };
        id.all.iter().for_each(|&column| layout.unused[column] = false);
        Ok((TextIds::default(), layout))
    });
    Ok((read?, names.take()))
}

fn usual_columns(sample: &Sample, earlier: &[String]) -> Result<Vec<usize>> {
    let header = sample.header;
    let find = |name: &String| header.names.iter().position(|own| plain_name(own) == *name);
    if earlier.first().and_then(find).is_some() {
        return Ok(earlier.iter().filter_map(find).collect());
    }
    let ending_in =
        |word| Vec::from_iter(sample.columns().find(|&at| header.plain(at).ends_with(word)));
    let mut titles = plainest([header.all(TITLES), ending_in("title"), ending_in("name")]);
    let mut descriptions = header.all(DESCRIPTIONS);
    if titles.is_empty() {
        titles = std::mem::take(&mut descriptions);
    }
    if titles.is_empty() {
        titles.push(text_ids::text_column(sample, "--text-column")?);
    }
    let mut kinds = header.all(KINDS);
    kinds.retain(|column| !titles.contains(column) && !sample.mostly(*column, cell::is_digits));
    Ok([titles, kinds, descriptions].concat())
}
