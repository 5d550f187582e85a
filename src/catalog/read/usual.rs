//! The usual names of a catalogue's columns.

use crate::{
    catalog::ReadOptions,
    table::{Usual, cell, plain_name},
};

pub(crate) const IDS: Usual = Usual(
    "semanticid semanticids semid semids sid sids semanticcode semanticcodes semantictokens codes \
     tokens tokenids codeids",
);
/// These may as well be a product's code, so they count only if nothing else is an ID.
pub(super) const VAGUE_IDS: Usual = Usual("code token ids id");
/// Each is followed by the level's number.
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

/// Whether a header is likely to have this name.
pub(crate) fn is_column_name(name: &str, options: &ReadOptions) -> bool {
    let plain = plain_name(name);
    let mut chosen = options.id_columns.iter().chain(&options.name_column);
    level(&plain).is_some_and(|(prefix, _)| prefix.len() > 1 && LEVELS.has(prefix))
        || ITEMS.iter().chain([&IDS, &VAGUE_IDS]).any(|usual| usual.has(name))
        || chosen.any(|chosen| !cell::is_digits(chosen) && plain_name(chosen) == plain)
}

/// `code2` is `("code", 2)`.
pub(super) fn level(plain: &str) -> Option<(&str, usize)> {
    let prefix = plain.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((prefix, plain[prefix.len()..].parse().ok()?))
}
