//! The usual names of a log's columns.

use super::InteractionOptions;
use crate::{
    catalog::usual,
    table::{Usual, looks_like_data, plain_name},
};

pub(in crate::train) const USERS: Usual = Usual(
    "userid user uid customerid customer reviewerid visitorid clientid useridx sessionid session \
     username",
);
/// What tells anonymous users apart.
pub(super) const SESSIONS: Usual = Usual(
    "sessionid session usersession visitid cookieid deviceid visitorid invoiceno invoice orderid",
);
/// What tells a user's visits apart.
pub(super) const BASKETS: Usual = Usual(
    "basketid basket invoice invoiceno invoiceid invoicenumber orderid orderno ordernumber \
     receiptid cartid transactionid visitid sessionid session usersession",
);
pub(super) const ITEMS: [Usual; 3] = [usual::ITEMS[0], usual::ITEMS[1], Usual("product aid")];
/// The items that follow a history.
pub(super) const TARGETS: Usual = Usual(
    "target targets targetitem targetitems targetitemid targetitemids targetid targetids targetasin \
     next nextitem nextitems nextitemid groundtruth",
);
pub(in crate::train) const HISTORIES: Usual = Usual(
    "history sequence itemidlist historyitemid historyitemids historyitems historyids itemlist \
     itemseq seq hist",
);
/// Beside a column of items, a list with one of these names may as well be a basket or a menu.
pub(super) const LISTS: Usual = Usual("items itemids events (value)");
/// One sequence, cut into columns.
pub(super) const PARTS: Usual = Usual("train valid validation val dev test");
/// In such a column, 0 marks an item that was shown and not chosen.
pub(super) const LABELS: Usual = Usual("label click clicked isclick target");
pub(super) const TIMES: Usual = Usual(
    "timestamp time ts unixreviewtime datetime eventtime createdat invoicedate date position",
);
/// These count only if their cells are times.
pub(super) const RARER_TIMES: Usual =
    Usual("timems timestampms eventtimestamp unixtime eventdate tdat timeframe");

pub(in crate::train) fn is_usual_name(name: &str) -> bool {
    let others = [USERS, TARGETS, HISTORIES, LISTS, TIMES, RARER_TIMES];
    ITEMS.iter().chain(&others).any(|usual| usual.has(name))
}

pub(super) fn is_column_name(name: &str, options: &InteractionOptions) -> bool {
    is_usual_name(name) || is_chosen(name, options)
}

/// A name that makes a first row the header by itself. The others could be an item's or a user's.
pub(super) fn is_sure_name(name: &str, options: &InteractionOptions) -> bool {
    const WORDS: Usual = Usual("target targets next aid seq hist events");
    is_chosen(name, options) || (is_usual_name(name) && !WORDS.has(name))
}

fn is_chosen(name: &str, options: &InteractionOptions) -> bool {
    let InteractionOptions { user_column, item_column, history_column, time_column, .. } = options;
    let chosen = [user_column, item_column, history_column, time_column, &options.basket_column];
    let mut parts =
        chosen.into_iter().flatten().flat_map(|own| own.split(',').chain([own.as_str()]));
    parts.any(|own| !looks_like_data(own) && plain_name(own) == plain_name(name))
}
