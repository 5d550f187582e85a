//! How a file was read, column by column.

use std::fmt;

use serde::{Serialize, Serializer};

use super::{Format, Header, excerpt};

/// The most columns that the one-line form names for a role.
const NAMES_SHOWN: usize = 12;

/// A report of how a file was read. Its `Display` form is one line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ReadReport {
    /// The file's name.
    pub file: String,
    /// The format that was found or given.
    pub format: Format,
    /// How each column was used. An archive's arrays count as columns.
    pub columns: Vec<ColumnReport>,
    /// Counts of what was read, such as `("items", 12)`. They serialise as a map. The keys are
    /// meant for people, and may change.
    #[serde(serialize_with = "as_map")]
    pub counts: Vec<(&'static str, usize)>,
    /// Notes on the other choices that the reader made.
    pub notes: Vec<String>,
}

/// How one column of a file was used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ColumnReport {
    /// The column's name in the file, or its number from 1 if it has no name. Either can select the
    /// column in an option.
    pub column: String,
    /// What the column was used as.
    pub role: ColumnRole,
    /// The type of the column's values, if it became an attribute.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub attribute_type: Option<AttributeType>,
}

/// What a column of a file is used as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ColumnRole {
    /// The names of a catalogue's items.
    Name,
    /// The items' IDs, or one level of the IDs.
    Id,
    /// The items' embeddings.
    Vector,
    /// The text from which the items' embeddings are made.
    Text,
    /// An attribute of the items.
    Attribute,
    /// The users of a log.
    User,
    /// The sessions that stand in for anonymous users.
    Session,
    /// The history: the items that came before the row's own item.
    History,
    /// The keys that join qrels to their queries.
    QueryId,
    /// The text of queries.
    Query,
    /// The items of a log or of pairs.
    Item,
    /// The times by which a log is ordered.
    Time,
    /// The baskets of a log, such as its invoices.
    Basket,
    /// How relevant an item is to a query.
    Grade,
    /// Whether a pair is for training, validation or testing.
    Split,
    /// The column was not used.
    Unread,
}

/// The type of an attribute's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AttributeType {
    /// Text, kept as it is.
    Text,
    /// Finite numbers.
    Number,
    /// Dates, with or without a time of day.
    Date,
}

impl ReadReport {
    pub(crate) fn new(format: Format) -> Self {
        let (columns, counts, notes) = (Vec::new(), Vec::new(), Vec::new());
        Self { file: String::new(), format, columns, counts, notes }
    }

    pub(crate) fn add(&mut self, column: impl Into<String>, role: ColumnRole) {
        self.columns.push(ColumnReport { column: column.into(), role, attribute_type: None });
    }

    /// An attribute without a type has no values, and so is not kept.
    pub(crate) fn add_attribute(&mut self, column: String, attribute_type: Option<AttributeType>) {
        let role = attribute_type.map_or(ColumnRole::Unread, |_| ColumnRole::Attribute);
        self.columns.push(ColumnReport { column, role, attribute_type });
    }

    /// Records the role of each of a table's first `width` columns.
    #[cfg(feature = "train")]
    pub(crate) fn add_all(
        &mut self,
        header: &Header,
        width: usize,
        role: impl Fn(usize) -> ColumnRole,
    ) {
        for column in 0..width.max(header.names.len()).min(super::MAX_COLUMNS) {
            self.add(header.label(column), role(column));
        }
    }

    /// Adds to a count that is only worth a mention above zero.
    pub(crate) fn count_any(&mut self, what: &'static str, count: usize) {
        match self.counts.iter_mut().find(|(known, _)| *known == what) {
            Some((_, sum)) => *sum += count,
            None => self.counts.extend((count > 0).then_some((what, count))),
        }
    }
}

impl fmt::Display for ReadReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = self.counts.iter().map(|&(what, count)| match count {
            1 => format!("1 {}", singular(what)),
            _ => format!("{count} {what}"),
        });
        write!(f, "read {} ({}): {}", self.file, self.format, Vec::from_iter(counts).join(", "))?;
        let mut columns: Vec<_> = self.columns.iter().collect();
        columns.sort_by_key(|column| column.role);
        for same in columns.chunk_by(|a, b| a.role == b.role) {
            let names = same.iter().take(NAMES_SHOWN).map(|column| column.to_string());
            write!(f, "; {}: {}", same[0].role, Vec::from_iter(names).join(", "))?;
            if same.len() > NAMES_SHOWN {
                write!(f, " and {} more", same.len() - NAMES_SHOWN)?;
            }
        }
        self.notes.iter().try_for_each(|note| write!(f, "; {note}"))
    }
}

/// The column as a message names it, with its type if it has one.
impl fmt::Display for ColumnReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.column {
            Header::KEY => f.write_str("the keys")?,
            Header::VALUE => f.write_str("the values")?,
            number if number.parse::<u16>().is_ok() => write!(f, "column {number}")?,
            name => f.write_str(&excerpt(name))?,
        }
        self.attribute_type.iter().try_for_each(|kind| write!(f, " ({kind})"))
    }
}

impl fmt::Display for ColumnRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Name => "name",
            Self::Id => "ID",
            Self::Vector => "vector",
            Self::Text => "embedded",
            Self::Attribute => "attribute",
            Self::User => "user",
            Self::Session => "session",
            Self::History => "history",
            Self::QueryId => "query ID",
            Self::Query => "query",
            Self::Item => "item",
            Self::Time => "time",
            Self::Basket => "basket",
            Self::Grade => "grade",
            Self::Split => "split",
            Self::Unread => "unread",
        })
    }
}

impl fmt::Display for AttributeType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Text => "text",
            Self::Number => "number",
            Self::Date => "date",
        })
    }
}

/// The first plural in the name of a count is the thing that is counted.
fn singular(what: &str) -> String {
    let mut words: Vec<_> = what.split(' ').collect();
    if let Some(word) = words.iter_mut().find(|word| word.ends_with('s') && !word.ends_with("ous"))
    {
        *word = if *word == "queries" { "query" } else { &word[..word.len() - 1] };
    }
    words.join(" ")
}

fn as_map<S: Serializer>(counts: &[(&str, usize)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(counts.iter().copied())
}
