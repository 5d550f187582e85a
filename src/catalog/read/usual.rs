//! The usual names of a catalogue's columns.

use crate::{
    catalog::ReadOptions,
    table::{Expected, Usual},
};

pub(crate) const IDS: Usual = Usual(
    "semanticid semanticids semid semids sid sids semanticcode semanticcodes semantictokens codes \
     tokens tokenids codeids",
);
/// Names that may also mean a product code, and so count only if no other column is an ID.
pub(super) const VAGUE_IDS: Usual = Usual("code token ids id");
/// The prefixes of a level's column name, each followed by the level's number.
pub(super) const LEVELS: Usual =
    Usual("semanticid semid sid code codes codebook level lvl layer token tok c l ");

/// The names of items, from the plainest. Logs and pairs have the first two groups too.
pub(crate) const ITEMS: [Usual; 4] = [
    Usual("itemid item iid"),
    Usual("asin parentasin sku productid pid stockcode docid documentid articleid movieid videoid"),
    Usual("id key itemids items pids docids"),
    Usual("itemname name product"),
];
/// The keys under which a record in a list has its item.
pub(crate) const ITEM_KEYS: Usual = Usual(
    "itemid item iid asin parentasin sku productid pid stockcode docid articleid movieid videoid \
     aid id product",
);
pub(super) const TITLES: Usual = Usual("title text name itemname");
/// A column with such a word in its name describes the items, even if no two cells are alike.
pub(super) const ATTRIBUTES: Usual = Usual(
    "title text descr price cost year date time count rating score rank size weight stock popular \
     freq url link image brand categor genre colo",
);

/// A catalogue, whose header may have the `others` too.
pub(super) fn expected<'a>(options: &'a ReadOptions, others: &[Usual]) -> Expected<'a> {
    const LEVEL_ONE: Usual =
        Usual("semanticid1 semid1 sid1 code1 codes1 codebook1 level1 lvl1 layer1 token1 tok1");
    let names = [&ITEMS, &[IDS, VAGUE_IDS, LEVEL_ONE][..], others].concat();
    let chosen = options.id_columns.iter().chain(&options.name_column).collect();
    Expected { names, chosen, ..Expected::default() }
}

/// A catalogue of text, which may have a title on each line.
#[cfg(feature = "text")]
pub(super) fn expected_text<'a>(options: &'a ReadOptions, others: &[Usual]) -> Expected<'a> {
    let prefers_lines = options.id_columns.is_empty() && options.name_column.is_none();
    Expected { prefers_lines, has_prose: true, ..expected(options, others) }
}
