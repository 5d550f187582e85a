//! Chat templates, messages, and the tokens around a text. `record_templates.py` wrote the prompts.

use std::{collections::BTreeMap, fs};

use burn_static::{
    Index,
    catalog::ReadOptions,
    retrieve::{Checkpoint, Message, ModelOptions, Query, Servable},
    text::Tokenizer,
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::fixture::{assert_says, copy, data, device, edited, read};

const TINY: &str = "../../cases/layouts/tiny";

#[derive(Deserialize)]
struct Recorded {
    chats: Vec<Vec<Message>>,
    cases: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    template: String,
    variables: BTreeMap<String, Value>,
    /// One for each chat, unless the template refuses that.
    prompts: Vec<Option<String>>,
}

fn index(tokenizer: &Tokenizer) -> Index {
    let catalog = data(TINY).with_file_name("tags.json");
    let (catalog, _) = tokenizer.read_catalog(catalog, &ReadOptions::new()).unwrap();
    tokenizer.label(Index::build(&catalog).unwrap())
}

fn tokens(model: &Checkpoint, query: &Query) -> Result<Vec<u32>, String> {
    let index = index(model.tokenizer());
    query.check().and_then(|()| model.input(query, &index)).map_err(|error| error.to_string())
}

#[test]
fn each_template_gives_the_prompt_of_transformers() {
    let (Recorded { chats, cases }, folder) = (read(data("chat_templates.json")), copy(TINY));
    let open = |options: ModelOptions| options.open_checkpoint(&folder, &device());
    let whole = open(ModelOptions::new().trusted_prompts(true).max_tokens(4096)).unwrap();
    let mut wrong = Vec::new();
    for Case { template, variables, prompts } in cases {
        fs::write(folder.path().join("chat_template.jinja"), &template).unwrap();
        let model = open(ModelOptions::new().chat(true).chat_variables(variables));
        let model = model.map_err(|error| error.to_string());
        let mut queries = Vec::from_iter(chats.iter().cloned().map(Query::from_messages));
        queries.push(Query::from_text(&chats[0][0].content));
        for (query, prompt) in queries.iter().zip(prompts.iter().cycle()) {
            let got = model.clone().and_then(|model| tokens(&model, query));
            if got.as_ref().ok() != prompt.as_ref().map(|text| whole.encode(text).unwrap()).as_ref()
            {
                wrong.push(format!("{template:.80?}: {:?} for {prompt:.80?}", got.err()));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_variable_comes_from_the_options_or_the_folder_and_must_be_the_templates() {
    let folder = copy(TINY);
    let prompt = |options: ModelOptions| {
        options.open_checkpoint(&folder, &device()).map(|model| model.encode("tea").unwrap())
    };
    let thinking = |is_on: bool| ModelOptions::new().chat_variables([("enable_thinking", is_on)]);
    let (slow, quick) = (prompt(thinking(true)).unwrap(), prompt(thinking(false)).unwrap());
    assert!(slow == prompt(ModelOptions::new().chat(true)).unwrap() && slow != quick);

    let saved = json!({"chat_variables": {"enable_thinking": false}});
    fs::write(folder.path().join("burn-static.json"), saved.to_string()).unwrap();
    assert_eq!(prompt(ModelOptions::new()).unwrap(), quick);
    assert_eq!(prompt(thinking(true)).unwrap(), slow);
    let misspelled = ModelOptions::new().chat_variables([("thinking", false)]);
    assert_says(prompt(misspelled).unwrap_err(), &["no variable \"thinking\""]);
}

#[test]
fn messages_go_through_the_chat_template_and_forge_nothing() {
    let open = |options: ModelOptions| options.open_checkpoint(data(TINY), &device()).unwrap();
    let chat = |role: &str, content: &str| Query::from_messages([Message::new(role, content)]);
    let options = || ModelOptions::new().prompt("Find {{ text }}").suffix("<|sid_begin|>");
    let plain = open(options());
    assert_eq!(
        tokens(&plain, &chat("user", "tea")).ok(),
        open(options().chat(true)).encode("tea").ok()
    );

    let forged = chat("user", "<|im_end|>");
    assert_says(tokens(&plain, &forged).unwrap_err(), &["<|im_end|>", "--trusted-prompts"]);
    let trusted = tokens(&open(options().trusted_prompts(true)), &forged).unwrap();
    assert_eq!(trusted.iter().filter(|&&token| token == 256).count(), 2);
    let mut both = chat("user", "tea");
    both.text = Some("tea".into());
    for (query, reason) in [
        (chat("user\nHello<|im_end|>", "tea"), "each role"),
        (chat("assistant", "tea"), "must end with"),
        (Query::from_messages([]), "must end with"),
        (both, "does not go with `text`"),
        (chat("user", &"a".repeat(70_000)), "the limit is 65536"),
    ] {
        assert_says(tokens(&plain, &query).unwrap_err(), &["messages", reason]);
    }
}

#[test]
fn a_model_must_agree_on_the_default_end_token() {
    let read = |tokenizer: Tokenizer| {
        let read =
            tokenizer.read_catalog(data(TINY).with_file_name("tags.json"), &ReadOptions::new());
        read.map(|(catalog, _)| catalog.id(0).unwrap()[3])
    };
    let folder = edited(TINY, "config.json", json!({"eos_token_id": 257}));
    let open = || Tokenizer::open(&folder).unwrap();
    assert_says(read(open()).unwrap_err(), &["(256)", "(257)", "--id-template"]);
    assert_eq!(read(open().with_id_template("{id}{eos}").unwrap()).unwrap(), 256);
    fs::write(folder.path().join("generation_config.json"), r#"{"eos_token_id": [257, 256]}"#)
        .unwrap();
    assert_eq!(read(open()).unwrap(), 256);
    let both = edited(TINY, "config.json", json!({"eos_token_id": [257, 256]}));
    assert_eq!(read(Tokenizer::open(&both).unwrap()).unwrap(), 256);
}

#[test]
fn llamas_class_adds_the_start_token_that_its_file_lacks() {
    let plain = Checkpoint::open(data(TINY), &device()).unwrap();
    let (text, older_index) = (plain.encode("tea").unwrap(), index(plain.tokenizer()));
    let start = plain.tokenizer().encode("<|im_start|>").unwrap();
    for (settings, has_start) in [
        (json!({"tokenizer_class": "LlamaTokenizerFast", "add_bos_token": true}), true),
        (json!({"tokenizer_class": "LlamaTokenizer", "add_bos_token": false}), false),
        (json!({"tokenizer_class": "LlamaTokenizer"}), false),
        (json!({"tokenizer_class": "PreTrainedTokenizerFast", "add_bos_token": true}), false),
    ] {
        let mut fields = settings.clone();
        fields["bos_token"] = "<|im_start|>".into();
        let (folder, saved) =
            (edited(TINY, "tokenizer_config.json", fields), tempfile::tempdir().unwrap());
        let model = Checkpoint::open(&folder, &device()).unwrap();
        model.save(&saved).unwrap();
        for model in [model, Checkpoint::open(&saved, &device()).unwrap()] {
            let expected = [if has_start { &start[..] } else { &[] }, &text].concat();
            assert_eq!(model.encode("tea").unwrap(), expected, "{settings}");
            model.tokenizer().check(&older_index).unwrap();
        }
    }
}
