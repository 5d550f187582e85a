//! The exact best `k` of a stream of candidates.

/// The bits of a score's magnitude, counted from the middle of the range, sort best first. With the
/// candidate's number below them, one integer comparison applies the rule for ties as well.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Candidate(u64);

impl Candidate {
    const ZERO: u32 = 1 << 31;

    #[inline(always)]
    fn new(score: f32, number: u32) -> Self {
        let magnitude = score.abs().to_bits();
        let cost = if score > 0.0 { Self::ZERO - magnitude } else { Self::ZERO + magnitude };
        Self(u64::from(cost) << 32 | u64::from(number))
    }

    pub fn score(self) -> f32 {
        let cost = (self.0 >> 32) as u32;
        let magnitude = f32::from_bits(cost.abs_diff(Self::ZERO));
        if cost > Self::ZERO { -magnitude } else { magnitude }
    }

    pub fn number(self) -> u32 {
        self.0 as u32
    }
}

/// Collects up to `2k` candidates and then drops the worse half, which beats a heap: an offer costs
/// one comparison and one store.
pub(super) struct Top {
    k: usize,
    kept: Vec<Candidate>,
    /// The `k`-th best when the worse half was last dropped, and its score.
    last: Candidate,
    bar: f32,
}

impl Top {
    pub fn new(k: usize) -> Self {
        let (last, bar) = (Candidate(u64::MAX), f32::NEG_INFINITY);
        Self { k, kept: Vec::with_capacity(2 * k), last, bar }
    }

    /// A later candidate that scores less is not kept.
    #[inline(always)]
    pub fn bar(&self) -> f32 {
        self.bar
    }

    #[inline(always)]
    pub fn offer(&mut self, score: f32, number: u32) {
        let candidate = Candidate::new(score, number);
        if candidate < self.last {
            self.kept.push(candidate);
            if self.kept.len() >= 2 * self.k {
                self.drop_worst();
            }
        }
    }

    pub fn into_sorted(mut self) -> Vec<Candidate> {
        if self.kept.len() > self.k {
            self.drop_worst();
        }
        self.kept.sort_unstable();
        self.kept
    }

    #[inline(never)]
    fn drop_worst(&mut self) {
        self.last = *self.kept.select_nth_unstable(self.k - 1).1;
        self.bar = self.last.score();
        self.kept.truncate(self.k);
    }
}
