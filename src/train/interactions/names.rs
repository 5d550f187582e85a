//! The usual names of a log's columns.

use super::{
    InteractionOptions,
    time_columns::{RARER_NAMES, TIME_NAMES},
};
use crate::table::{Header, looks_like_data, plain_name};

/// Each in order of preference, as plain names.
pub(super) const USER_NAMES: [&str; 12] = [
    "userid",
    "user",
    "uid",
    "customerid",
    "customer",
    "reviewerid",
    "visitorid",
    "clientid",
    "sessionid",
    "session",
    "username",
    Header::KEY,
];
/// What tells anonymous users apart.
pub(super) const SESSION_NAMES: [&str; 10] = [
    "sessionid",
    "session",
    "usersession",
    "visitid",
    "cookieid",
    "deviceid",
    "visitorid",
    "invoiceno",
    "invoice",
    "orderid",
];
/// What tells a user's visits apart.
pub(super) const BASKET_NAMES: [&str; 16] = [
    "basketid",
    "basket",
    "invoice",
    "invoiceno",
    "invoiceid",
    "invoicenumber",
    "orderid",
    "orderno",
    "ordernumber",
    "receiptid",
    "cartid",
    "transactionid",
    "visitid",
    "sessionid",
    "session",
    "usersession",
];
pub(super) const ITEM_NAMES: [&str; 13] = [
    "itemid",
    "item",
    "iid",
    "asin",
    "parentasin",
    "sku",
    "productid",
    "stockcode",
    "articleid",
    "movieid",
    "videoid",
    "product",
    "aid",
];
/// The item that follows a history.
pub(super) const TARGET_NAMES: [&str; 8] = [
    "target",
    "targetitem",
    "targetitemid",
    "targetid",
    "next",
    "nextitem",
    "nextitemid",
    "targetasin",
];
pub(super) const LIST_NAMES: [&str; 15] = [
    "items",
    "itemids",
    "history",
    "sequence",
    "itemidlist",
    Header::VALUE,
    "historyitemid",
    "historyitemids",
    "historyitems",
    "historyids",
    "itemlist",
    "itemseq",
    "seq",
    "hist",
    "events",
];
/// Beside a column of items, a list with one of these names may as well be a basket or a menu.
pub(super) const VAGUE_LIST_NAMES: [&str; 4] = ["items", "itemids", "events", Header::VALUE];

pub(in crate::train) fn is_usual_name(name: &str) -> bool {
    let plain = plain_name(name);
    let usual =
        [&USER_NAMES[..], &ITEM_NAMES, &TARGET_NAMES, &LIST_NAMES, &TIME_NAMES, &RARER_NAMES];
    usual.iter().any(|names| names.contains(&&*plain))
}

pub(super) fn is_column_name(name: &str, options: &InteractionOptions) -> bool {
    is_usual_name(name) || is_chosen(name, options)
}

/// A name that makes a first row the header by itself. The others could be an item's or a user's.
pub(super) fn is_sure_name(name: &str, options: &InteractionOptions) -> bool {
    const WORDS: [&str; 6] = ["target", "next", "aid", "seq", "hist", "events"];
    is_chosen(name, options) || (is_usual_name(name) && !WORDS.contains(&&*plain_name(name)))
}

fn is_chosen(name: &str, options: &InteractionOptions) -> bool {
    let chosen = [
        &options.user_column,
        &options.item_column,
        &options.history_column,
        &options.time_column,
        &options.basket_column,
    ];
    chosen
        .into_iter()
        .flatten()
        .flat_map(|own| own.split(',').chain([own.as_str()]))
        .any(|own| !looks_like_data(own) && plain_name(own) == plain_name(name))
}

/// Whether a header has a column that only a log has.
pub(in crate::train) fn has_log_column(header: &Header) -> bool {
    let found = header
        .find(&USER_NAMES)
        .or_else(|| header.find(&["history", "itemidlist", "historyitemid", "seq"]));
    found.is_some_and(|column| header.names[column] != Header::KEY)
}
