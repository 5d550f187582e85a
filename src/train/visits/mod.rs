//! Learning to predict the next visit.
//!
//! The log is cut at several earlier days. At each, the sales so far and each user's history give the
//! features, and the user's first visit after that day gives the right items.

mod descent;
mod neighbours;
mod sales;

use rand::RngExt;
use rayon::prelude::*;

use super::{
    Interactions,
    eval::spread,
    interactions::stamps::{Stamp, within},
};
use crate::{
    Index,
    catalog::Date,
    models::{
        dropout::{Random, random},
        recommender::{
            branches::Branches,
            counts::LONG_HISTORY,
            kin::Kin,
            visit::{Evidence, Features, Sales, Scorer, Visits, largest},
        },
    },
};

const CUTS: i32 = 6;
/// How many days after a cut a visit still counts, or a quarter of a shorter log.
const HORIZON: i32 = 30;
/// Stray dates are at most one in so many, and follow a gap of more than so many days.
const STRAYS_ONE_IN: usize = 200;
const STRAY_GAP: i32 = 30;
const USERS_PER_CUT: usize = 1500;
/// Beside a user's own items and the best sellers, so many are compared of the user's neighbours,
/// and of all.
const NEIGHBOURS: usize = 100;
const RANDOM_ITEMS: usize = 30;

/// One user's items that have a row, oldest first.
struct User {
    rows: Vec<u32>,
    stamps: Vec<Stamp>,
}

impl User {
    /// How many of them came before `day`.
    fn before(&self, day: i32) -> usize {
        within(&self.stamps, i32::MIN..day).end
    }
}

/// One item for one visit.
#[derive(Clone, Copy)]
struct Example {
    features: Features,
    is_bought: bool,
}

/// `None` for a log without dates. `numbers` has each row's item in `catalog`, and `branches` their
/// trie. A `scorer` that was learned before is kept, and only the sales are counted again.
pub(super) fn learn(
    log: &Interactions,
    catalog: &Index,
    numbers: &[u32],
    branches: &Branches,
    scorer: Option<Scorer>,
    seed: u64,
) -> Option<Visits> {
    let users = users_of(log, catalog, numbers)?;
    let first = users.iter().map(|user| user.stamps[0].day).min()?;
    let end = end_of(&users);
    let scorer = scorer.unwrap_or_else(|| {
        let horizon = ((end - first) / 4).clamp(1, HORIZON);
        let days = (0..CUTS).map(|back| end - horizon - back * (horizon + 1) / 2);
        let mut examples = Vec::new();
        for day in days.filter(|&day| day > first) {
            examples.extend(examples_at(&users, branches, day, horizon, seed));
        }
        descent::fit(&examples, &mut random(seed, "scorer", 0))
    });
    Some(Visits::new(sales::count(&users, numbers.len(), end), scorer))
}

/// The day after the last. A few purchases that lie far beyond all others have wrong dates, and would
/// make every true sale look old, so the log ends before them.
fn end_of(users: &[User]) -> i32 {
    let mut days: Vec<_> = users.iter().flat_map(|user| &user.stamps).map(|it| it.day).collect();
    days.par_sort_unstable();
    let latest = &days[days.len() - 1 - days.len() / STRAYS_ONE_IN..];
    let Some(gap) = latest.windows(2).find(|pair| pair[1] - pair[0] > STRAY_GAP) else {
        return days[days.len() - 1] + 1;
    };
    let [last, stray] = [gap[0], gap[1]].map(Date::of_day);
    tracing::warn!(
        "after {last} the log has only a few rows, from {stray} on, which the next visit does not learn"
    );
    gap[0] + 1
}

fn users_of(log: &Interactions, catalog: &Index, numbers: &[u32]) -> Option<Vec<User>> {
    let row_of = |item: Option<u32>| Some(numbers.binary_search(&item?).ok()? as u32);
    let known: Vec<_> = log.numbers_in(catalog).into_iter().map(row_of).collect();
    let mut users = Vec::new();
    for (items, stamps) in log.users().iter().zip(log.stamps()?) {
        let with_row = |(&item, &stamp): (&u32, &Stamp)| Some((known[item as usize]?, stamp));
        let (rows, stamps): (Vec<_>, _) = items.iter().zip(stamps).filter_map(with_row).unzip();
        users.extend((!rows.is_empty()).then_some(User { rows, stamps }));
    }
    Some(users)
}

/// From the users who come within `horizon` days of `day`. Some of them have no history yet.
fn examples_at(
    users: &[User],
    branches: &Branches,
    day: i32,
    horizon: i32,
    seed: u64,
) -> Vec<Example> {
    let comes = |user: &&User| !within(&user.stamps, day..day + horizon).is_empty();
    let coming = spread(&Vec::from_iter(users.iter().filter(comes)), USERS_PER_CUT);
    if coming.is_empty() {
        return Vec::new();
    }
    let items = branches.order.len();
    let (sales, places) = (sales::count(users, items, day), branches.places(items));
    let is_new = |&place: &u32| sales.items[branches.order[place as usize] as usize][2] == 0.0;
    let new_places: Vec<_> = (0..items as u32).filter(is_new).collect();
    let cut = Cut {
        best_sellers: sales.best_sellers(),
        kin: Kin { branches, places: &places, new_places: &new_places },
        sales: &sales,
        day,
    };
    let purpose = format!("visits after {day}");
    let of_user = |(at, user): (usize, &&User)| cut.examples(user, &mut random(seed, &purpose, at));
    coming.par_iter().enumerate().flat_map_iter(of_user).collect()
}

/// What was known at the start of one day.
struct Cut<'a> {
    day: i32,
    sales: &'a Sales,
    kin: Kin<'a>,
    best_sellers: Vec<u32>,
}

impl Cut<'_> {
    /// The items are chosen without a look at the visit, so the chances that are learned are true ones.
    fn examples(&self, user: &User, random: &mut Random) -> Vec<Example> {
        let start = user.before(self.day);
        let history = &user.rows[start.saturating_sub(LONG_HISTORY)..start];
        let evidence = Evidence::new(self.sales, history, self.kin);

        let mut rows =
            [history, &self.best_sellers, &largest(&evidence.expected, NEIGHBOURS)].concat();
        rows.extend(
            (0..RANDOM_ITEMS).map(|_| random.random_range(0..self.sales.items.len() as u32)),
        );
        rows.sort_unstable();
        rows.dedup();

        let of_day = within(&user.stamps, self.day..user.stamps[start].day + 1);
        let visit = of_day.filter(|&at| user.stamps[at] == user.stamps[start]);
        let mut bought: Vec<_> = visit.map(|at| user.rows[at]).collect();
        bought.sort_unstable();
        let example = |row: u32| Example {
            features: evidence.features(row as usize),
            is_bought: bought.binary_search(&row).is_ok(),
        };
        rows.into_iter().map(example).collect()
    }
}
