//! Dropout as a hash of each element's number.
//!
//! No mask is stored or uploaded: the backward pass computes it again, and every backend gets the same.

/// The hash is a multiplication, and then twice a shift and another.
pub(crate) const MULTIPLIERS: [u32; 3] = [0x9e37_79b1, 0x85eb_ca6b, 0xc2b2_ae35];
/// The weights of attention are numbered as if each query had so many keys.
pub(crate) const KEYS_PER_QUERY: u32 = 8191;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Mask {
    pub key: u32,
    /// An element is dropped if its hash is below this.
    pub threshold: u32,
    /// On the others.
    pub factor: f32,
}

impl Mask {
    pub const NONE: Self = Self { key: 0, threshold: 0, factor: 1.0 };

    pub fn new(rate: f64, key: u32) -> Self {
        let threshold = (rate * f64::from(u32::MAX)) as u32;
        Self { key, threshold, factor: (1.0 - rate).recip() as f32 }
    }

    /// The mask of the elements from number `first` on.
    pub fn skipping(self, first: usize) -> Self {
        Self { key: self.key.wrapping_add((first as u32).wrapping_mul(MULTIPLIERS[0])), ..self }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { factor: self.factor * factor as f32, ..self }
    }

    #[inline(always)]
    pub fn factor_of(self, element: usize) -> f32 {
        let mut hash = self.skipping(element).key;
        hash = (hash ^ (hash >> 16)).wrapping_mul(MULTIPLIERS[1]);
        hash = (hash ^ (hash >> 15)).wrapping_mul(MULTIPLIERS[2]);
        if hash < self.threshold { 0.0 } else { self.factor }
    }
}

#[test]
fn a_mask_drops_its_share_whatever_a_neighbour_or_another_mask_does() {
    const COUNT: usize = 200_000;
    let [one, other] = [1, 0x5bd1_e995].map(|key| Mask::new(0.25, key));
    let share =
        |is: &dyn Fn(usize) -> bool| (0..COUNT).filter(|&at| is(at)).count() as f64 / COUNT as f64;
    let drops = |mask: Mask, at| mask.factor_of(at) == 0.0;
    assert!((share(&|at| drops(one, at)) - 0.25).abs() < 0.004);
    for neighbour in [one.skipping(1), one.skipping(128), other] {
        assert!((share(&|at| drops(one, at) && drops(neighbour, at)) - 0.0625).abs() < 0.003);
    }
    let mean = (0..COUNT).map(|at| f64::from(one.factor_of(at))).sum::<f64>() / COUNT as f64;
    assert!((mean - 1.0).abs() < 0.005);
}
