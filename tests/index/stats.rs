//! The figures of an index, and of a stream's chunks.

use burn_static::index::CdcStats;
use rand::RngExt;
use serde_json::json;

use crate::support::{rng, small_index};

#[test]
fn an_index_counts_its_ids_branches_and_tokens() {
    let stats = small_index().stats();
    assert_eq!((stats.items, stats.distinct_ids, stats.nodes), (6, 5, 9));
    assert_eq!((stats.shared_ids, stats.items_sharing_ids, stats.max_items_per_id), (1, 2, 2));
    assert_eq!((stats.min_length, stats.max_length, stats.vocab_size), (2, 3, 4));
    let levels = stats.levels.iter().map(|l| (l.nodes, l.ids, l.mean_branch, l.codebook_use));
    assert_eq!(Vec::from_iter(levels), [(2, 0, 2.0, 0.5), (3, 2, 1.5, 0.75), (3, 3, 1.5, 0.5)]);
    assert_eq!(stats.levels.iter().map(|l| l.device_bytes).sum::<usize>(), stats.device_bytes);
}

fn noise() -> Vec<u8> {
    let mut bytes = vec![0; 1 << 20];
    rng(1).fill(&mut bytes[..]);
    bytes
}

#[test]
fn a_repeated_stream_is_half_unique() {
    let once = CdcStats::of(&noise()[..]).unwrap();
    assert_eq!((once.total_bytes(), once.ratio(), once.factor()), (1 << 20, 1.0, 1.0));
    let twice = CdcStats::of(&noise().repeat(2)[..]).unwrap();
    assert!((0.5..0.56).contains(&twice.ratio()), "{twice:?}");
    assert_eq!(twice.factor(), twice.chunks() as f64 / twice.unique_chunks() as f64);
    let average = twice.unique_bytes() as f64 / twice.unique_chunks() as f64;
    assert_eq!(twice.average_chunk_size(), average);
}

#[test]
fn an_insertion_ships_only_the_chunks_around_it() {
    let (old, mut new) = (noise(), noise());
    new.insert(300_000, 7);
    let stats = CdcStats::against(&new[..], &old[..]).unwrap();
    assert!((1..=2).contains(&stats.unique_chunks()) && stats.chunks() > 30, "{stats:?}");
}

#[test]
fn chunk_figures_survive_serde_at_the_edges() {
    let empty = CdcStats::of(&[][..]).unwrap();
    assert_eq!((empty.ratio(), empty.factor(), empty.average_chunk_size()), (1.0, 1.0, 0.0));
    let known = CdcStats::against(&b"same"[..], &b"same"[..]).unwrap();
    assert_eq!((known.ratio(), known.factor()), (0.0, f64::INFINITY));
    for stats in [empty, known] {
        let mut json = json!(stats);
        assert_eq!(serde_json::from_value::<CdcStats>(json.clone()).unwrap(), stats);
        json["unique_bytes"] = json!(5);
        assert!(serde_json::from_value::<CdcStats>(json).is_err());
    }
}
