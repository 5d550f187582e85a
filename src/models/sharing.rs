//! Which prompts may use each other's cached tokens. The time that this saves tells whoever sent one
//! how the other begins.

/// Prompts of one owner share all of their common start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// The program that holds the model.
    Process,
    /// Whoever knows the cache key that has this hash.
    Key(blake3::Hash),
    /// One request to a server. No later prompt has this owner.
    Request(u64),
}

/// What a model with a prefix cache must know of one search.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "checkpoints"), expect(dead_code, reason = "only they have such a cache"))]
pub struct Sharing {
    /// One for each query.
    pub(crate) owners: Vec<Owner>,
    /// The bound on a prefix cache in the host's memory.
    pub(crate) cache_bytes: usize,
}
