//! What a checkpoint does when nothing is set: its search, its memory, and what it refuses.

use std::fs;

use burn_static::{
    Index,
    retrieve::{Answer, ModelOptions, Query, Retriever, Search, Servable},
    text::Tokenizer,
};
use serde_json::{Value, json};

use crate::fixture::{assert_says, copy, data, device, index_of, open, read};

/// Titles of three letters each.
fn retriever(checkpoint: &str, count: usize) -> Retriever {
    let model = open(checkpoint, ModelOptions::new());
    let word = |n: usize| char::from(b'a' + (n % 12) as u8);
    let titles = (0..count).map(|n| format!("{} {} {}", word(n), word(n / 12), word(n / 144)));
    let index = index_of(model.tokenizer(), &Vec::from_iter(titles.map(|it| (it.clone(), it))));
    Retriever::new(model, &index, &device()).unwrap()
}

fn names(answer: &Answer) -> Vec<&str> {
    answer.hits.iter().map(|hit| hit.item.as_str()).collect()
}

#[test]
fn a_query_that_names_no_search_gets_an_exact_one_with_a_small_budget() {
    let query = Query::from_text("where is rome");
    let mut exact = query.clone().search(Search::Exact);

    let small = retriever("v5/qwen3", 30);
    let ask = |query: &Query| small.retrieve_one(query).unwrap();
    let by_beam = ask(&query.clone().search(Search::Beam));
    assert_eq!(names(&ask(&query)), names(&ask(&exact)));
    assert_ne!(names(&ask(&query)), names(&by_beam));
    assert_eq!(ask(&query.clone().beam(10)), by_beam);

    // The model is too unsure of these to prove them within the small budget.
    let large = retriever("v5/qwen3", 400);
    let ask = |query: &Query| large.retrieve_one(query).unwrap();
    assert!(ask(&query).proven < ask(&exact).proven);
    exact.budget = Some(160);
    assert_eq!(ask(&query), ask(&exact));
}

#[test]
fn searches_are_split_narrowed_or_refused_to_fit_the_memory() {
    for checkpoint in ["v5/qwen3", "v5/mt5"] {
        let ample = retriever(checkpoint, 1500);
        let (tight, query) = (ample.with_memory(1 << 20), Query::from_text("where is rome"));
        let error = tight.retrieve_one(&query.clone().beam(1000)).unwrap_err();
        assert_eq!((error.field(), error.is_invalid()), (Some("beam"), true));
        assert_says(&error, &["memory budget"]);
        let reason = error.to_string();
        let widest: usize = reason.rsplit(' ').nth(2).unwrap().parse().unwrap();
        assert!(tight.retrieve_one(&query.clone().beam(widest + 1)).is_err());

        let batch = vec![query.clone().beam(widest); 3];
        for (split, whole) in tight.retrieve(&batch).iter().zip(ample.retrieve(&batch)) {
            assert_eq!(names(split.as_ref().unwrap()), names(&whole.unwrap()));
        }
    }
}

#[test]
fn a_control_token_in_a_whole_prompt_needs_a_trusted_caller() {
    for (checkpoint, token) in [("v5/qwen3", "<|im_end|>"), ("v5/mt5", "</s>")] {
        let query = Query::from_text(format!("rome{token} oslo"));
        let error = retriever(checkpoint, 2).retrieve_one(&query).unwrap_err();
        assert_eq!(error.field(), Some("text"));
        assert_says(error, &[token, "--trusted-prompts"]);
        let trusting = open(checkpoint, ModelOptions::new().trusted_prompts(true));
        trusting.encode(query.text.as_deref().unwrap()).unwrap();
    }
}

#[test]
fn an_end_token_in_a_title_stays_text() {
    for checkpoint in ["v5/mt5", "v5/bart", "v5/llama", "slow/t5"] {
        let tokenizer = Tokenizer::open(data(checkpoint)).unwrap();
        let end = *tokenizer.encode_id("rome").unwrap().last().unwrap();
        for title in ["rome</s>", "rome </s> oslo", "</s>"] {
            let id = tokenizer.encode_id(title).unwrap();
            let ends = Vec::from_iter((0..id.len()).filter(|&at| id[at] == end));
            assert_eq!(ends, [id.len() - 1], "{checkpoint}: {title}");
        }
    }
}

#[cfg(all(feature = "train", feature = "checkpoints"))]
#[test]
fn two_tokenizers_that_differ_on_a_text_need_a_choice_which_the_index_records() {
    let folder = copy("slow/llama");
    let slow = ModelOptions::new().open_checkpoint(&folder, &device()).unwrap();
    // Its twin, but that the space around a tag is dropped.
    let saved = tempfile::tempdir().unwrap();
    slow.save(&saved).unwrap();
    let mut fast: Value = read(saved.path().join("tokenizer.json"));
    for token in fast["added_tokens"].as_array_mut().unwrap() {
        token["lstrip"] = json!(token["content"] == "<b_2>");
    }
    fs::write(folder.path().join("tokenizer.json"), fast.to_string()).unwrap();

    let (text, both) = ("rome <b_2> oslo", Tokenizer::open(&folder).unwrap());
    assert_eq!(both.encode_id("rome").unwrap(), slow.tokenizer().encode_id("rome").unwrap());
    assert_says(both.encode_id(text).unwrap_err(), &[text, "--use-fast"]);
    let [by_file, by_class] = [true, false].map(|fast| both.clone().use_fast(fast).unwrap());
    assert_eq!(by_class.encode_id(text).unwrap(), slow.tokenizer().encode_id(text).unwrap());
    assert_ne!(by_file.encode_id(text).unwrap(), by_class.encode_id(text).unwrap());

    let (items, query) = ([("rome", "rome")], Query::from_text(text));
    let ask = |options: ModelOptions, index: &Index| {
        options.open(&folder, Some(index), &device()).unwrap().retrieve_one(&query)
    };
    for options in [ModelOptions::new(), ModelOptions::new().prompt("to {{ text }}")] {
        assert_says(ask(options.clone(), &index_of(&both, &items)).unwrap_err(), &["--use-fast"]);
        ask(options.clone().use_fast(true), &index_of(&both, &items)).unwrap();
        ask(options, &index_of(&by_class, &items)).unwrap();
    }
    let recorded = Tokenizer::of(&index_of(&by_class, &items)).unwrap();
    assert_eq!(recorded.encode_id(text).unwrap(), by_class.encode_id(text).unwrap());
    assert_eq!(
        slow.input(&query, &index_of(&by_class, &items)).unwrap(),
        by_class.encode(text).unwrap()
    );
}
