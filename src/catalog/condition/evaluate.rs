//! A condition's items, in three-valued logic: true, false, or unknown where a value is missing.

use std::{borrow::Borrow, cmp::Ordering};

use rayon::prelude::*;

use crate::catalog::{
    PackedMask,
    attribute::{Cells, MISSING_DATE},
    texts::Texts,
};

pub(super) enum Condition<'a> {
    Any(Vec<Self>),
    All(Vec<Self>),
    Not(Box<Self>),
    Missing(&'a Cells),
    Number(&'a [f64], Test<f64>),
    Date(&'a [i64], Test<i64>),
    Text(&'a Texts, Test<Vec<u8>>),
    /// The part is in upper case, which unlike lower case does not depend on a letter's neighbours.
    Contains(&'a Texts, String),
}

impl Condition<'_> {
    pub(super) fn negated_if(self, is_negated: bool) -> Self {
        if is_negated { Self::Not(Box::new(self)) } else { self }
    }

    /// The items for which the condition is known to be `truth`.
    pub(super) fn items_where(&self, truth: bool, len: usize) -> PackedMask {
        PackedMask::trimmed(self.words(truth, len), len)
    }

    fn words(&self, truth: bool, len: usize) -> Vec<u64> {
        match self {
            Self::Any(parts) | Self::All(parts) => {
                let one_suffices = matches!(self, Self::Any(_)) == truth;
                let combine = |mut all: Vec<u64>, part: Vec<u64>| {
                    for (all, part) in all.iter_mut().zip(part) {
                        *all = if one_suffices { *all | part } else { *all & part };
                    }
                    all
                };
                parts.iter().map(|part| part.words(truth, len)).reduce(combine).unwrap_or_default()
            }
            Self::Not(inner) => inner.words(!truth, len),
            Self::Missing(cells) => pack(len, |item| cells.get(item).is_none() == truth),
            Self::Number(all, test) => {
                pack(len, |item| all[item].is_finite() && test.holds(&all[item]) == truth)
            }
            Self::Date(all, test) => {
                pack(len, |item| all[item] != MISSING_DATE && test.holds(&all[item]) == truth)
            }
            Self::Text(all, test) => pack(len, |item| {
                let text = all.raw(item);
                !text.is_empty() && test.holds(text) == truth
            }),
            Self::Contains(all, part) => pack(len, |item| {
                let text = all.get(item);
                !text.is_empty() && text.to_uppercase().contains(part) == truth
            }),
        }
    }
}

fn pack(len: usize, bit: impl Fn(usize) -> bool + Sync) -> Vec<u64> {
    let word = |word: usize| {
        let items = word * 64..len.min(word * 64 + 64);
        items.rfold(0, |word, item| word << 1 | u64::from(bit(item)))
    };
    (0..len.div_ceil(64)).into_par_iter().with_min_len(1024).map(word).collect()
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Relation {
    In,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

/// A relation to sorted values, of which there is one unless it is `In`.
pub(super) struct Test<T> {
    relation: Relation,
    values: Vec<T>,
}

impl<T: PartialOrd> Test<T> {
    pub(super) fn new(relation: Relation, mut values: Vec<T>) -> Self {
        values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
        Self { relation, values }
    }

    #[inline]
    fn holds<C: PartialOrd + ?Sized>(&self, cell: &C) -> bool
    where
        T: Borrow<C>,
    {
        let value = |at: usize| -> &C { self.values[at].borrow() };
        match self.relation {
            Relation::In => {
                let at = self.values.partition_point(|value| Borrow::<C>::borrow(value) < cell);
                at < self.values.len() && value(at) == cell
            }
            Relation::Less => cell < value(0),
            Relation::AtMost => cell <= value(0),
            Relation::Greater => cell > value(0),
            Relation::AtLeast => cell >= value(0),
        }
    }
}
