//! What the counts add to items in one query, laid out so that a node finds the best below each child.

use super::{
    binding::Binding,
    choices::{Choices, Learned},
    counts::Amount,
};

/// By ascending place.
#[derive(Debug, Default)]
pub(super) struct Bonuses(Vec<Bonus>);

#[derive(Clone, Copy, Debug)]
struct Bonus {
    /// In the order of IDs.
    place: u32,
    /// In the index.
    item: u32,
    value: f32,
}

impl Bonuses {
    /// `amounts` are for rows. Those whose item the index lacks are dropped.
    pub fn new(amounts: &[Amount], binding: &Binding) -> Self {
        let bonus = |&Amount { item: row, value }: &Amount| {
            let (place, item) = (binding.places[row as usize]?, binding.numbers[row as usize]?);
            Some(Bonus { place, item, value })
        };
        let mut all: Vec<_> = amounts.iter().filter_map(bonus).collect();
        all.sort_unstable_by_key(|bonus| bonus.place);
        Self(all)
    }

    /// From a value for every row.
    pub fn of_all(value: impl Fn(usize) -> f32, binding: &Binding) -> Self {
        let bonus = |(&row, place): (&u32, u32)| {
            Some(Bonus { place, item: binding.numbers[row as usize]?, value: value(row as usize) })
        };
        Self(binding.branches.order.iter().zip(0..).filter_map(bonus).collect())
    }

    pub fn only(&self, is_allowed: impl Fn(u32) -> bool) -> Self {
        Self(self.0.iter().copied().filter(|bonus| is_allowed(bonus.item)).collect())
    }

    /// Adds to each choice the best bonus below it, and gives the best below the node.
    pub fn add_to(&self, choices: &mut Choices, binding: &Binding) -> f32 {
        self.add_with(f32::max, choices, binding)
    }

    /// Adds the bonuses as `add_to` does, but combines two bonuses with `join` instead of the
    /// maximum.
    pub fn add_with(
        &self,
        join: impl Fn(f32, f32) -> f32,
        choices: &mut Choices,
        binding: &Binding,
    ) -> f32 {
        let branches = &binding.branches.all;
        let Some(first) = choices.learned.first() else { return 0.0 };
        let start = branches[first.branch].places.start;
        let mut next = self.0.partition_point(|bonus| bonus.place < start);
        let mut of_node = 0.0;
        for &Learned { choice, branch } in &choices.learned {
            let (end, mut of_choice) = (branches[branch].places.end, 0.0);
            while let Some(bonus) = self.0.get(next).filter(|bonus| bonus.place < end) {
                of_choice = join(of_choice, bonus.value);
                next += 1;
            }
            choices.logits[choice] += of_choice;
            of_node = join(of_node, of_choice);
        }
        of_node
    }
}
