//! How each item sells at the start of a day.

use super::{User, neighbours};
use crate::models::recommender::visit::Sales;

/// The ages in days at which a sale counts half.
const HALF_LIVES: [f32; 3] = [5.0, 20.0, 80.0];
/// So many visits at the mean rate are added to an item's own, to steady the rate of a rare one.
const PRIOR_VISITS: f32 = 10.0;

/// From all that `users` bought before `day`.
pub(super) fn count(users: &[User], items: usize, day: i32) -> Sales {
    // A shop may have been closed for days, and its items sell no worse for that.
    let last = |user: &User| Some(user.stamps[..user.before(day)].last()?.day);
    let today = users.iter().filter_map(last).max().unwrap_or(day);

    let mut sold = vec![[0.0f64; 3]; items];
    for user in users {
        for (&row, stamp) in user.rows.iter().zip(&user.stamps[..user.before(day)]) {
            for (sum, half_life) in sold[row as usize].iter_mut().zip(HALF_LIVES) {
                *sum += f64::from(faded(today - stamp.day, half_life));
            }
        }
    }
    // Relative to the mean item, so that a busy season looks like a quiet one.
    let means: [f64; 3] =
        std::array::from_fn(|at| sold.iter().map(|own| own[at]).sum::<f64>() / items as f64);
    let features = |(sold, repeats): ([f64; 3], f32)| {
        let [days, weeks, months] =
            [0, 1, 2].map(|at| (10.0 * sold[at] / means[at]).ln_1p() as f32);
        [days, weeks, months, repeats]
    };
    Sales {
        items: sold.into_iter().zip(repeat_rates(users, items, day)).map(features).collect(),
        neighbours: neighbours::fit(users, items, today),
    }
}

pub(super) fn faded(age: i32, half_life: f32) -> f32 {
    (-age as f32 / half_life).exp2()
}

/// For each item, how often it is in a user's next visit too, as a logarithm relative to all items.
fn repeat_rates(users: &[User], items: usize, day: i32) -> Vec<f32> {
    let (mut chances, mut repeats) = (vec![0u32; items], vec![0u32; items]);
    for user in users {
        let stamps = user.stamps[..user.before(day)].iter();
        let mut bought: Vec<_> = stamps.zip(user.rows.iter().copied()).collect();
        bought.sort_unstable();
        bought.dedup();
        let visits: Vec<_> = bought.chunk_by(|a, b| a.0 == b.0).collect();
        for pair in visits.windows(2) {
            for &(_, row) in pair[0] {
                chances[row as usize] += 1;
                repeats[row as usize] +=
                    u32::from(pair[1].binary_search_by_key(&row, |it| it.1).is_ok());
            }
        }
    }
    let total = |counts: &[u32]| counts.iter().sum::<u32>() as f32 + 1.0;
    let mean = total(&repeats) / total(&chances);
    let rate = |(chances, repeats): (u32, u32)| {
        ((repeats as f32 / mean + PRIOR_VISITS) / (chances as f32 + PRIOR_VISITS)).ln()
    };
    chances.into_iter().zip(repeats).map(rate).collect()
}
