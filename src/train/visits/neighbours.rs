//! What the buyers of one item buy besides.
//!
//! How much a user bought of an item is predicted from the user's other items by ridge regression, as
//! in EASE (Steck, 2019). Each item uses only its nearest others, as in SLIM (Ning and Karypis, 2011),
//! so that no matrix of all pairs is needed.

use std::cmp::Reverse;

use rayon::prelude::*;

use super::{User, sales::faded};
use crate::models::recommender::{
    counts::{Amount, LONG_HISTORY, add_up},
    followers::Followers,
};

const NEAREST: usize = 64;
const RIDGE: f32 = 100.0;
/// The number of passes of coordinate descent over an item's weights.
const PASSES: usize = 6;
/// The age in days at which a purchase counts half.
const HALF_LIFE: f32 = 90.0;
/// Added to an item's sum of squares in the cosine, so that rare items are not near by chance.
const SHRINKAGE: f32 = 10.0;
/// The latest users are taken until their items are so many, which bounds the time.
const MOST_CELLS: usize = 1 << 20;

/// A sparse matrix of users and items, in both directions.
struct Purchases {
    of_user: Vec<Vec<Amount>>,
    of_item: Vec<Vec<Buyer>>,
    /// For each item, the sum of its amounts' squares.
    squares: Vec<f32>,
}

#[derive(Clone, Copy)]
struct Buyer {
    user: u32,
    amount: f32,
}

/// From the purchases through `today`.
pub(super) fn fit(users: &[User], items: usize, today: i32) -> Followers {
    let purchases = Purchases::new(users, items, today);
    let zeros = || (vec![0.0; items], vec![0.0; purchases.of_user.len()]);
    let regress = |(products, errors): &mut (Vec<f32>, Vec<f32>), item: usize| {
        purchases.regress(item, purchases.nearest(item, products), errors)
    };
    let by_target: Vec<_> = (0..items).into_par_iter().map_init(zeros, regress).collect();

    let mut by_source = vec![Vec::new(); items];
    for (weights, target) in by_target.into_iter().zip(0..) {
        for Amount { item: source, value } in weights {
            by_source[source as usize].push(Amount { item: target, value });
        }
    }
    let mut all = Followers { starts: vec![0], items: Vec::new(), counts: Vec::new() };
    for weights in by_source {
        all.items.extend(weights.iter().map(|weight| weight.item));
        all.counts.extend(weights.iter().map(|weight| weight.value));
        all.starts.push(all.items.len() as u32);
    }
    all
}

impl Purchases {
    fn new(users: &[User], items: usize, today: i32) -> Self {
        let mut latest: Vec<_> = users.iter().map(|user| (user, user.before(today + 1))).collect();
        latest.retain(|&(_, end)| end > 0);
        latest.sort_by_key(|&(user, end)| Reverse(user.stamps[end - 1].day));

        let (mut of_user, mut of_item, mut cells) = (Vec::new(), vec![Vec::new(); items], 0);
        for (user, end) in latest {
            let amount = |at: usize| Amount {
                item: user.rows[at],
                value: faded(today - user.stamps[at].day, HALF_LIFE),
            };
            let mut amounts: Vec<_> = (end.saturating_sub(LONG_HISTORY)..end).map(amount).collect();
            add_up(&mut amounts);
            // One that has faded to nothing would only take time.
            amounts.retain(|amount| amount.value > 1e-3);
            for Amount { item, value } in &mut amounts {
                *value = value.ln_1p();
                of_item[*item as usize].push(Buyer { user: of_user.len() as u32, amount: *value });
            }
            cells += amounts.len();
            of_user.push(amounts);
            if cells > MOST_CELLS {
                break;
            }
        }
        let squares = |buyers: &Vec<Buyer>| buyers.iter().map(|it| it.amount * it.amount).sum();
        Self { squares: of_item.iter().map(squares).collect(), of_user, of_item }
    }

    /// The other items with the largest cosine, the nearest first. `products` is all zeros, before
    /// and after.
    fn nearest(&self, item: usize, products: &mut [f32]) -> Vec<u32> {
        let mut others = Vec::new();
        for buyer in &self.of_item[item] {
            for &Amount { item: other, value } in &self.of_user[buyer.user as usize] {
                if products[other as usize] == 0.0 {
                    others.push(other);
                }
                products[other as usize] += buyer.amount * value;
            }
        }
        let cosine = |other: u32| {
            let product = std::mem::take(&mut products[other as usize]);
            Amount {
                item: other,
                value: product / (self.squares[other as usize] + SHRINKAGE).sqrt(),
            }
        };
        let mut cosines: Vec<_> = others.into_iter().map(cosine).collect();
        cosines.retain(|other| other.item as usize != item);
        let order = |a: &Amount, b: &Amount| b.value.total_cmp(&a.value).then(a.item.cmp(&b.item));
        if cosines.len() > NEAREST {
            cosines.select_nth_unstable_by(NEAREST, order);
            cosines.truncate(NEAREST);
        }
        cosines.sort_unstable_by(order);
        cosines.iter().map(|other| other.item).collect()
    }

    /// The weight of each of `sources`. `errors` has a zero for each user, before and after.
    fn regress(&self, item: usize, sources: Vec<u32>, errors: &mut [f32]) -> Vec<Amount> {
        self.of_item[item].iter().for_each(|buyer| errors[buyer.user as usize] = buyer.amount);
        let mut weights = Vec::from_iter(sources.iter().map(|&item| Amount { item, value: 0.0 }));
        for _ in 0..PASSES {
            for Amount { item: source, value: weight } in &mut weights {
                let buyers = &self.of_item[*source as usize];
                let slope: f32 = buyers.iter().map(|it| it.amount * errors[it.user as usize]).sum();
                let change = (slope - RIDGE * *weight) / (self.squares[*source as usize] + RIDGE);
                *weight += change;
                buyers.iter().for_each(|it| errors[it.user as usize] -= change * it.amount);
            }
        }
        for touched in sources.into_iter().map(|source| source as usize).chain([item]) {
            self.of_item[touched].iter().for_each(|buyer| errors[buyer.user as usize] = 0.0);
        }
        weights
    }
}
