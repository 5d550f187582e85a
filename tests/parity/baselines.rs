//! The benchmark's exact baselines return this crate's results, and the others do not.

#[path = "../../benches/compare/baselines/mod.rs"]
mod compared;

use burn_static::{
    BeamSearch,
    bench::{Logits, Setting},
};
use compared::{HashedBitmap, PointerTrie, SortedIds, TopVerified, Unconstrained, search};

use crate::paths::{Path, hits};

#[test]
fn exact_baselines_return_our_hits() {
    let setting = Setting { items: 3000, length: 4, vocab: 200, batch: 3, beam: 10 };
    let (path, tokens) = (Path::all().next().unwrap(), setting.tokens().unwrap());
    let index = path.index(tokens.as_chunks::<4>().0, setting.vocab, 2);
    let (logits, widths, device) =
        (Logits::new(setting.vocab, &path.device), [1, 10, 10, 10], &path.device);
    let model = || {
        logits.rewind();
        &logits
    };
    let ours = hits(BeamSearch::new(10).run(model(), &[(); 3], &index));
    let ours: Vec<_> = ours.iter().map(|hits| crate::paths::tokens(hits)).collect();

    let (sorted, bitmap) = (SortedIds::new(&tokens, 4), HashedBitmap::new(&tokens, 4));
    let trie = PointerTrie::new(&sorted);
    assert_eq!(search(&sorted, setting, &widths, model(), device), ours);
    assert_eq!(search(&&trie, setting, &widths, model(), device), ours);
    // So few prefixes leave the bitmap almost empty, and a collision is rare.
    let hashed = search(&bitmap, setting, &widths, model(), device).concat();
    assert!(hashed.iter().filter(|id| ours.concat().contains(&&id[..])).count() >= 27);
    assert!(sorted.bytes() < trie.bytes() && trie.bytes() < bitmap.bytes());

    let approximate = search(&TopVerified(&sorted), setting, &widths, model(), device);
    assert!(approximate != ours && approximate.concat().iter().all(|id| sorted.contains(id)));
    let free = search(&Unconstrained, setting, &widths, model(), device).concat();
    assert!(free.len() == 30 && !free.iter().any(|id| sorted.contains(id)));
}
