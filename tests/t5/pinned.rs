//! A fine-tuned folder as release 0.1.0 wrote it. Never rewrite `tuned-0.1.0`.

use burn_static::retrieve::{Query, Retriever};

use crate::fixture::{data, device};

#[test]
fn a_folder_of_the_first_release_gives_the_hits_that_it_gave() {
    let retriever = Retriever::open(data("tuned-0.1.0"), None, &device()).unwrap();
    let answer = retriever.retrieve_one(&Query::from_text("where is rome").top_k(3)).unwrap();
    let expected = [("a", -12.9409), ("paris", -16.0948), ("rome", -16.1973)];
    assert_eq!(answer.hits.len(), expected.len());
    for (hit, (item, score)) in answer.hits.iter().zip(expected) {
        assert!(hit.item == item && (hit.score - score).abs() < 1e-3, "{hit:?}");
    }
}
