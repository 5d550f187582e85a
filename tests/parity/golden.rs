//! The results of the STATIC authors' own code.

use std::{env, fs, path::PathBuf};

use burn_static::{BeamSearch, Catalog, index::IndexBuilder};
use serde_json::Value;

use crate::{
    fake::Fake,
    paths::{assert_close, hits, on_each_path},
};

fn logit(query: u32, level: u32, previous: u32, token: u32) -> f32 {
    let mut h = (query * 1_000_003 + level * 10_007 + previous * 4099 + token + 1)
        .wrapping_mul(2_654_435_761);
    h = (h ^ h >> 15).wrapping_mul(2_246_822_519);
    h ^= h >> 13;
    (h >> 8) as f32 / (1 << 21) as f32 - 4.0
}

/// `GOLDEN_CATALOG` and `GOLDEN_RESULTS` name another pair of files to check.
#[test]
fn hits_equal_those_of_the_authors_code() {
    let file = |variable, bundled: &str| {
        env::var_os(variable).map_or(PathBuf::from(bundled), PathBuf::from)
    };
    let catalog = Catalog::read(file("GOLDEN_CATALOG", "data/online-retail/items.csv")).unwrap();
    let golden = fs::read(file("GOLDEN_RESULTS", "tests/golden/online-retail.json")).unwrap();
    let golden: Value = serde_json::from_slice(&golden).unwrap();
    let vocab = golden["vocab_size"].as_u64().unwrap() as u32;
    let index =
        IndexBuilder::new().vocab_size(vocab as usize).dense_depth(2).build(&catalog).unwrap();
    let model = || {
        Fake::new(|query, prefix: &[u32]| {
            let previous = prefix.last().copied().unwrap_or(0);
            (0..vocab)
                .map(|token| logit(query as u32, prefix.len() as u32, previous, token))
                .collect()
        })
    };

    on_each_path(|path| {
        let index = path.put(&index);
        for (beam, queries) in golden["beams"].as_object().unwrap() {
            let search = BeamSearch::new(beam.parse().unwrap());
            let results = hits(search.run(&model(), &[0, 1, 2, 3], &index));
            for (query, got) in results.iter().enumerate() {
                let expected = queries[query].as_array().unwrap();
                assert_eq!(got.len(), expected.len());
                for (got, expected) in got.iter().zip(expected) {
                    assert_eq!(Value::from(got.tokens()), expected["tokens"], "beam {beam}");
                    assert_close(got.score(), expected["score"].as_f64().unwrap());
                }
            }
        }
    });
}
