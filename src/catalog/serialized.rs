//! serde for [`Items`] and [`Catalog`], with the checks that a file gets on the way in.

use std::{borrow::Cow, collections::BTreeMap};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::{
    Catalog, Date, Items, MAX_ITEMS,
    attribute::{Attribute, Cells, MISSING_DATE, MISSING_NUMBER},
    ids::IdsBuilder,
    names::NamesBuilder,
};

#[derive(Serialize, Deserialize)]
#[serde(rename = "Items", deny_unknown_fields)]
struct PlainItems<'a> {
    names: Vec<Cow<'a, str>>,
    attributes: BTreeMap<Cow<'a, str>, PlainCells<'a>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Cells", rename_all = "lowercase")]
enum PlainCells<'a> {
    Text(Vec<Option<Cow<'a, str>>>),
    Number(Vec<Option<f64>>),
    Date(Vec<Option<Date>>),
}

impl<'a> From<&'a Cells> for PlainCells<'a> {
    fn from(cells: &'a Cells) -> Self {
        match cells {
            Cells::Text(all) => {
                Self::Text(all.iter().map(|text| (!text.is_empty()).then(|| text.into())).collect())
            }
            Cells::Number(all) => {
                Self::Number(all.iter().map(|&n| n.is_finite().then_some(n)).collect())
            }
            Cells::Date(all) => {
                Self::Date(all.iter().map(|&d| Date::from_unix_micros(d)).collect())
            }
        }
    }
}

impl From<PlainCells<'_>> for Cells {
    fn from(cells: PlainCells) -> Self {
        match cells {
            PlainCells::Text(all) => {
                Self::Text(all.into_iter().map(Option::unwrap_or_default).collect())
            }
            PlainCells::Number(all) => {
                Self::Number(Vec::from_iter(all.iter().map(|n| n.unwrap_or(MISSING_NUMBER))).into())
            }
            PlainCells::Date(all) => {
                let micros = all.iter().map(|date| date.map_or(MISSING_DATE, Date::unix_micros));
                Self::Date(Vec::from_iter(micros).into())
            }
        }
    }
}

impl Serialize for Items {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let names = (0..self.len()).filter_map(|item| self.names.get(item)).collect();
        let attributes =
            self.attributes.iter().map(|a| (a.name.as_str().into(), (&a.cells).into()));
        PlainItems { names, attributes: attributes.collect() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Items {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let plain = PlainItems::deserialize(deserializer)?;
        let len = plain.names.len();
        if !(1..=MAX_ITEMS).contains(&len) {
            return Err(Error::custom(format!("expected 1 to {MAX_ITEMS} names, got {len}")));
        }
        let mut names = NamesBuilder::default();
        plain.names.iter().for_each(|name| names.push(name));
        let attributes = plain.attributes.into_iter().map(|(name, cells)| {
            let cells = Cells::from(cells);
            match cells.len() {
                got if got == len => Ok(Attribute { name: name.into(), cells }),
                got => Err(Error::custom(format!("expected {len} cells of {name:?}, got {got}"))),
            }
        });
        let items = Self::from_sorted(names.finish(), attributes.collect::<Result<_, D::Error>>()?);
        items.check().map_err(Error::custom)?;
        Ok(items)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Catalog", deny_unknown_fields)]
struct PlainCatalog<'a> {
    ids: Vec<Cow<'a, [u32]>>,
    items: Items,
}

impl Serialize for Catalog {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let ids = (0..self.len()).map(|item| self.ids.get(item).into()).collect();
        PlainCatalog { ids, items: self.items.clone() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Catalog {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let plain = PlainCatalog::deserialize(deserializer)?;
        let mut ids = IdsBuilder::default();
        let ids = plain.ids.iter().try_for_each(|id| ids.push(id)).and_then(|()| ids.finish());
        ids.and_then(|ids| Self::from_parts(ids, plain.items)).map_err(Error::custom)
    }
}
