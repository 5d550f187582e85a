//! From the cells of a file's other columns to typed attributes.

use crate::{
    catalog::{
        DateOrder, DecimalMark, Items, PackedMask, ReadOptions,
        attribute::{Ambiguity, Attribute, Cells, Spelling, canonical_name, odd_one_out},
        texts::{Texts, TextsBuilder},
    },
    table::{
        AttributeType, ColumnRole, Header, Line, MAX_COLUMNS, Place, ReadError, ReadErrorKind,
        Result, Table, cell, excerpt, list, untyped,
    },
};

/// The most attributes in a catalogue file.
pub(crate) const MAX_ATTRIBUTES: usize = 256;

#[derive(Default)]
pub(super) struct AttributeColumns {
    /// By column. `None` until the column has a value.
    cells: Vec<Option<TextsBuilder>>,
    /// The column that holds titles, where the file has no name for it.
    title: Option<usize>,
}

/// The rows that were pushed, and which of them stay.
pub(super) struct Rows<'a> {
    pub(super) kept: &'a PackedMask,
    /// The place of a row among those that stay.
    pub(super) place: &'a dyn Fn(usize) -> Place,
}

impl AttributeColumns {
    pub(super) fn with_title(title: Option<usize>) -> Self {
        Self { cells: Vec::new(), title }
    }

    #[inline]
    pub(super) fn push(
        &mut self,
        item: usize,
        row: Line,
        is_attribute: impl Fn(usize) -> bool,
    ) -> Result<()> {
        for column in 0..row.len() {
            if is_attribute(column) && !row.get(column).is_empty() {
                let cells = self.column(column).map_err(|e| e.at(row.place(column)))?;
                cells.pad(item);
                match row.nested(column) {
                    Some(value) => cells.push(&list::joined(&value, ", ")),
                    None => cells.push(row.get(column)),
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn column(&mut self, column: usize) -> Result<&mut TextsBuilder> {
        if self.cells.get(column).is_none_or(Option::is_none) {
            if column >= MAX_COLUMNS {
                return Err(ReadError::limit("columns", MAX_COLUMNS));
            }
            if self.cells.iter().flatten().count() == MAX_ATTRIBUTES {
                return Err(ReadError::limit("attributes", MAX_ATTRIBUTES));
            }
            self.cells.resize_with(self.cells.len().max(column + 1), || None);
        }
        Ok(self.cells[column].get_or_insert_default())
    }

    /// Types the attributes, and reports each of the first `width` columns: as an attribute, as
    /// what `roles` says of it, or as both.
    pub(super) fn finish(
        mut self,
        rows: &Rows,
        width: usize,
        roles: impl Fn(usize) -> Vec<ColumnRole>,
        options: &ReadOptions,
        table: &mut Table,
    ) -> Result<Vec<Attribute>> {
        let width = width.max(table.header.names.len()).max(self.cells.len()).min(MAX_COLUMNS);
        self.cells.resize_with(width, || None);
        let mut attributes: Vec<Attribute> = Vec::new();
        for (column, cells) in self.cells.into_iter().enumerate() {
            let (label, roles) = (table.header.label(column), roles(column));
            roles.iter().for_each(|&role| table.report.add(&label, role));
            let Some(mut cells) = cells else {
                if roles.is_empty() {
                    table.report.add(label, ColumnRole::Unread);
                }
                continue;
            };
            cells.pad(rows.kept.len());
            let mut texts = cells.finish();
            if rows.kept.count() < texts.len() {
                texts = rows.kept.ones().map(|item| texts.get(item)).collect();
            }
            // An older index may have the attribute under its whole name, as in `price:float`.
            let is_earlier = |name: &String| {
                options.earlier.iter().flat_map(Items::attribute_names).any(|own| own == name)
            };
            let name_of = |name: &String| {
                Some(canonical_name(name))
                    .filter(is_earlier)
                    .unwrap_or_else(|| attribute_name(name))
            };
            let name = match table.header.names.get(column).map(name_of) {
                _ if self.title == Some(column) => "title".into(),
                Some(name) if !name.is_empty() => name,
                _ => format!("column_{}", column + 1),
            };
            if attributes.iter().any(|attribute| attribute.name == name) {
                return Err(ReadError::columns(format!(
                    "two columns are named {}",
                    excerpt(&name)
                )));
            }
            let cells =
                Column { name: &name, number: column, rows, options }.typed(texts, table)?;
            table.report.add_attribute(label, cells.has_values().then(|| cells.kind()));
            attributes.push(Attribute { name, cells });
        }
        Ok(attributes)
    }
}

/// The attribute that a column of this name becomes.
pub(in crate::catalog) fn attribute_name(column: &str) -> String {
    canonical_name(untyped(column))
}

struct Column<'a> {
    name: &'a str,
    number: usize,
    rows: &'a Rows<'a>,
    options: &'a ReadOptions,
}

impl Column<'_> {
    fn typed(&self, texts: Texts, table: &mut Table) -> Result<Cells> {
        let is_meant = |name: &String| *name == self.name || *name == (self.number + 1).to_string();
        let declared = self.options.types.iter().rfind(|(name, _)| is_meant(name));
        let earlier = self.options.earlier.as_ref().and_then(|items| items.cells(self.name));
        match (declared.map(|(_, kind)| *kind), earlier) {
            (Some(AttributeType::Text), _) | (None, Some(Cells::Text(_))) => Ok(Cells::Text(texts)),
            (Some(kind), _) => {
                let texts = self.without_odd_cells(&texts, kind, table);
                self.infer(&texts, &table.header)
            }
            (None, _) => {
                let cells = self.infer(&texts, &table.header)?;
                if let Cells::Text(_) = cells
                    && let Some((row, kind)) = odd_one_out(&texts)
                {
                    let message = format!(
                        "{} is unlike the numbers or dates around it, so the column is text; \
                         --type {} reads such cells as missing",
                        excerpt(texts.get(row)),
                        excerpt(&format!("{}={kind}", self.name))
                    );
                    table.warn(self.place(&table.header, row), message);
                }
                Ok(cells)
            }
        }
    }

    fn place(&self, header: &Header, row: usize) -> Place {
        header.place((self.rows.place)(row), self.number)
    }

    /// Empties the cells that are not of a declared type, in the spelling that most of them have.
    fn without_odd_cells(&self, texts: &Texts, kind: AttributeType, table: &mut Table) -> Texts {
        let spellings = [
            (DecimalMark::Comma, DateOrder::MonthFirst),
            (DecimalMark::Point, DateOrder::DayFirst),
        ];
        let cleaned = spellings.map(|(mark, order)| {
            let mark = self.options.decimal_mark.unwrap_or(mark);
            let order = self.options.date_order.or(Some(order));
            let clean = |text| match kind {
                AttributeType::Date => cell::parse_date(text, order).map(|_| text),
                _ => Some(unpadded(text)).filter(|text| cell::parse_number(text, mark).is_some()),
            };
            texts.iter().map(|text| clean(text).unwrap_or_default()).collect::<Texts>()
        });
        let filled = |texts: &Texts| texts.iter().filter(|text| !text.is_empty()).count();
        let [first, second] = cleaned;
        let cleaned = if filled(&first) > filled(&second) { first } else { second };

        let is_odd =
            |&row: &usize| cleaned.get(row).is_empty() && !cell::is_missing(texts.get(row));
        let mut odd = (0..texts.len()).filter(is_odd).peekable();
        if let Some(&row) = odd.peek() {
            let (text, count) = (excerpt(texts.get(row)), odd.count());
            let message = format!(
                "{text} is not a {kind}, and is read as missing ({count} such cells in all)"
            );
            table.warn(self.place(&table.header, row), message);
            table.report.count_any("odd cells", count);
        }
        cleaned
    }

    fn infer(&self, texts: &Texts, header: &Header) -> Result<Cells> {
        let ReadOptions { decimal_mark, date_order, .. } = *self.options;
        let cells = match Cells::infer(texts, Spelling { decimal_mark, date_order }) {
            // Only where commas are decimal marks, which semicolons betray, is `1.234` a thousand.
            Err(Ambiguity::Number(row))
                if header.delimiter != Some(b';') && texts.get(row).contains('.') =>
            {
                Cells::infer(texts, Spelling { decimal_mark: Some(DecimalMark::Point), date_order })
            }
            cells => cells,
        };
        cells.map_err(|ambiguity| {
            let (row, doubt) = match ambiguity {
                Ambiguity::Number(row) => (row, "a fraction or thousands: give --decimal-mark"),
                Ambiguity::Date(row) => (row, "the day or the month first: give --date-order"),
            };
            let message = format!("{} may have {doubt}", excerpt(texts.get(row)));
            ReadError::new(ReadErrorKind::Ambiguous, message).at(self.place(header, row))
        })
    }
}

/// `+7` and `007` are numbers where the user says so.
fn unpadded(text: &str) -> &str {
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    while let [b'0', b'0'..=b'9', ..] = rest.as_bytes() {
        rest = &rest[1..];
    }
    rest
}
