//! The usual names of a log's columns.

use crate::{catalog::usual, table::Usual};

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
/// A list with such a word in its name holds what came before.
pub(super) const EARLIER: Usual = Usual("hist seq prev past");
/// Words in the names of lists, and in those of columns of items.
pub(super) const OF_LISTS: Usual = Usual("hist seq prev past list items ids targets");
pub(super) const OF_ITEMS: Usual = Usual("item article movie product video asin");
/// One sequence, cut into columns. The first may be a history, and the last a target.
pub(super) const PARTS: [Usual; 3] = [
    Usual("train trainitems"),
    Usual("valid validation val dev validitem validitems valitem valitems validtarget"),
    Usual("test testitem testitems testtarget"),
];
/// In such a column, 0 marks an item that was shown and not chosen.
pub(super) const LABELS: Usual = Usual("label click clicked isclick target");
pub(super) const TIMES: Usual =
    Usual("timestamp time ts unixreviewtime datetime eventtime createdat invoicedate date");
/// These count only if their cells are times.
pub(super) const RARER_TIMES: Usual =
    Usual("timems timestampms eventtimestamp unixtime eventdate tdat timeframe position");

pub(in crate::train) const ALL_NAMES: [Usual; 9] =
    [USERS, ITEMS[0], ITEMS[1], ITEMS[2], TARGETS, HISTORIES, LISTS, TIMES, RARER_TIMES];
/// Alone in a first row, one of these could be an item's name or a user's.
pub(super) const WORDS: Usual = Usual("target targets next aid seq hist events");
