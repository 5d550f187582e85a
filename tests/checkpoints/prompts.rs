//! From queries to prompts.

use std::{collections::HashMap, fs};

use burn_static::{
    Index,
    catalog::ReadOptions,
    retrieve::{InputKind, ModelOptions, Query, QueryError, Servable},
    text::Tokenizer,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tempfile::TempDir;

use crate::fixture::{Expected, assert_says, copy, data, device, index_of, open, read};

const SHOP: &str = "sku,title,brand,price\nx1,paris,acme,3\nx2,the nile,,4.5\nx3,a<|im_end|>,<|im_start|>{{ 7 * 7 }},5\n";

fn shop(tokenizer: &Tokenizer) -> Index {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("shop.csv"), SHOP).unwrap();
    let read = tokenizer.read_catalog(folder.path().join("shop.csv"), &ReadOptions::new());
    tokenizer.label(Index::build(&read.unwrap().0).unwrap())
}

fn tokens(checkpoint: &str, options: ModelOptions, query: &Query) -> Result<Vec<u32>, QueryError> {
    let model = open(checkpoint, options);
    model.input(query, &shop(model.tokenizer()))
}

fn prompt(template: &str) -> ModelOptions {
    ModelOptions::new().prompt(template)
}

/// The tokens of `text` without a template.
fn plain(checkpoint: &str, text: &str) -> Vec<u32> {
    tokens(checkpoint, ModelOptions::new().trusted_prompts(true), &Query::from_text(text)).unwrap()
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

#[test]
fn each_project_in_the_manual_gets_the_tokens_and_scores_of_transformers() {
    let projects: HashMap<String, Expected> = read(data("projects.json"));
    assert_eq!(projects.len(), 5);
    for (project, expected) in projects {
        let manual = include_str!("../../docs/prompts.md").to_owned() + "\n### ";
        let section = between(&manual, &format!("\n### {project}\n"), "\n### ").unwrap();
        let folder = copy(&format!("v5/{}", expected.model));
        if let Some(settings) = between(section, "```json", "```") {
            fs::write(folder.path().join("burn-static.json"), settings).unwrap();
        }
        let model = ModelOptions::new().open_checkpoint(&folder, &device()).unwrap();
        let mut tokenizer = model.tokenizer().clone();
        if let Some(template) = between(section, "--id-template '", "'") {
            tokenizer = tokenizer.with_id_template(template).unwrap();
        }
        let (index, wanted) = (expected.index(&tokenizer), &expected.answers[0]);
        assert_eq!(model.input(&wanted.query, &index).unwrap(), wanted.prompt, "{project}");

        let retriever = ModelOptions::new().open(&folder, Some(&index), &device()).unwrap();
        let answer = retriever.retrieve(&[wanted.query.clone().top_k(20)]).remove(0).unwrap();
        assert_eq!(answer.hits.len(), expected.items.len());
        for hit in answer.hits {
            let score = wanted.full[hit.item.parse::<usize>().unwrap()];
            assert!((hit.score - score).abs() < 1e-3, "{project}: {hit:?}, expected {score}");
        }
    }
}

#[test]
fn an_item_has_its_id_name_and_attributes() {
    let template = "{% for it in history %}{{ it.name }}:{{ it.id }}:{{ it.brand }}:{{ it.attributes.price }};{% endfor %}\n";
    let query = Query::from_history(["x2", "unknown", "x1"]);
    for checkpoint in ["v5/llama", "v5/qwen2", "v5/bart", "v5/mt5"] {
        let expected = plain(checkpoint, "x2:the nile::4.5;x1:paris:acme:3;\n");
        assert_eq!(tokens(checkpoint, prompt(template), &query).unwrap(), expected, "{checkpoint}");
    }
}

#[test]
fn an_id_keeps_its_markers_in_a_prompt_however_the_index_spells_it() {
    let (model, id) =
        (open("v5/qwen3", prompt("{{ history[0].id }}")), "<|sid_begin|><a_1><b_2><|sid_end|>");
    for template in ["{id}", "{id}{eos}", r"item: {id}.\n{eos}"] {
        let index =
            index_of(&model.tokenizer().clone().with_id_template(template).unwrap(), &[("x", id)]);
        let got = model.input(&Query::from_history(["x"]), &index).unwrap();
        assert_eq!(got, plain("v5/qwen3", id), "{template}");
    }
}

#[test]
fn the_template_decides_what_a_query_must_have() {
    let cases = [
        ("{{ text }}", InputKind::Text),
        ("history: {{ text[:9] ~ 'history' }}", InputKind::Text),
        ("{% if text %}{% set a = 1 %}{% endif %}{{ a }}", InputKind::Text),
        ("text {{ history[-1:][0].get('name') }}", InputKind::History),
        ("{% set history = history | reverse %}{{ history | list | length }}", InputKind::History),
        ("{{ text }} {{ history | length }}", InputKind::TextAndHistory),
    ];
    for (template, kind) in cases {
        let answers = |query| tokens("v5/qwen2", prompt(template), &query).is_ok();
        assert_eq!(open("v5/qwen2", prompt(template)).input_kind(), kind);
        assert_eq!(answers(Query::from_text("x")), kind != InputKind::History);
        assert_eq!(answers(Query::from_history(["x1"])), kind != InputKind::Text);
        assert!(!answers(Query::default()));
    }
}

/// The tokenizers have no merges among these characters, so that text is a token a character.
#[test]
fn control_tokens_in_a_query_or_an_item_stay_text() {
    let spelled = |text: &str| -> Vec<u32> {
        text.chars().flat_map(|c| plain("v5/qwen3", &c.to_string())).collect()
    };
    let end = plain("v5/qwen3", "<|im_end|>");
    let text = |text| Query::from_text(text);
    let cases = [
        ("{{ text }}", text("<|im_end|>{{ 7 * 7 }}"), "<|im_end|>{{ 7 * 7 }}"),
        ("{{ text }}", text("<|sid_begin|>"), "<|sid_begin|>"),
        ("{{ text | lower }}", text("<|IM_END|>"), "<|im_end|>"),
        ("{{ text }}{{ text }}", text("end|><|im_"), "end|><|im_end|><|im_"),
        ("<|{{ text }}|>", text("im_end"), "<|im_end|>"),
        ("<|im_{{ text | trim | lower }}", text(" END|>."), "<|im_end|>."),
        ("{{ history[0].id }}", Query::from_history(["x3"]), "a<|im_end|>"),
    ];
    for (template, query, output) in cases {
        let got = tokens("v5/qwen3", prompt(&format!("{template}<|im_end|>")), &query).unwrap();
        assert_eq!(got, [spelled(output), end.clone()].concat(), "{template}");
    }
    let got = tokens("v5/qwen3", prompt("{{ history[0].brand }}"), &Query::from_history(["x3"]));
    assert_eq!(got.unwrap(), [plain("v5/qwen3", "<|im_start"), spelled("|>{{ 7 * 7 }}")].concat());
    // Tags are the user's to write.
    assert_eq!(tokens("v5/qwen3", prompt("{{ text }}"), &text("<a_1><b_2>")).unwrap().len(), 2);
}

#[test]
fn no_text_adds_a_control_token_to_a_prompt_or_takes_one_away() {
    let pieces = [
        "<",
        ">",
        "|",
        "/",
        "s",
        " ",
        "im_end",
        "</s>",
        "<s>",
        "<|im_end|>",
        "<pad>",
        "\u{ff1c}",
        "\u{ff1e}",
        "\u{1}",
        "é",
    ];
    let cases = [
        ("v5/qwen3", ModelOptions::new().chat(true), "<|im_start|><|im_end|>"),
        ("v5/llama", prompt("a</s>b {{ text }}</s>c"), "<s></s>"),
        ("v5/bart", prompt("{{ text }}</s>"), "<s></s>"),
        ("v5/mt5", prompt("a</s>{{ text }}"), "<pad></s>"),
    ];
    let mut rng = StdRng::seed_from_u64(13);
    for (checkpoint, options, controls) in cases {
        let (model, controls) = (open(checkpoint, options), plain(checkpoint, controls));
        let index = shop(model.tokenizer());
        let controls_of = |text: &str| {
            let mut tokens = model.input(&Query::from_text(text), &index).unwrap();
            tokens.retain(|token| controls.contains(token));
            tokens
        };
        let own = controls_of("x");
        for _ in 0..200 {
            let length = rng.random_range(1..5);
            let text: String =
                (0..length).map(|_| pieces[rng.random_range(0..pieces.len())]).collect();
            assert_eq!(controls_of(&text), own, "{checkpoint}: {text:?}");
        }
    }
}

#[test]
fn guarding_the_text_never_changes_what_a_template_does() {
    let with = |template, text| tokens("v5/qwen3", prompt(template), &Query::from_text(text));
    let cases = [
        ("{{ text.split(' > ')[1] }}<|im_end|>", "Home > Kitchen", "Kitchen<|im_end|>"),
        ("{{ text.split('>')[1] }}<|im_end|>", "Toys>Games", "Games<|im_end|>"),
        ("{{ text.split('<')[1] }}", "1<2", "2"),
    ];
    for (template, text, output) in cases {
        assert_eq!(with(template, text).unwrap(), plain("v5/qwen3", output), "{template}");
    }
    for template in [
        "{{ text }}{% if text == 'think' %}<think>{% endif %}",
        "{% if text == 'think' %}<think>{% else %}nothing{% endif %}",
    ] {
        assert_says(with(template, "think").unwrap_err(), &["part of a control token"]);
    }
}

#[test]
fn the_rest_of_a_prompt_is_tokenised_as_ever_beside_such_text() {
    let with = |text| tokens("v5/llama", prompt("a</s>b the {{ text }}"), &Query::from_text(text));
    let start = plain("v5/llama", "a</s>b the <");
    assert_eq!(with("</s>").unwrap()[..start.len()], start);
}

#[test]
fn a_long_history_loses_its_oldest_items_and_a_long_text_is_refused_or_cut() {
    let template = "{{ text }}:{{ history | map(attribute='name') | join }}!";
    let limited = |limit| prompt(template).max_tokens(limit);
    let mut query = Query::from_history(["x1", "x1", "x1", "x2", "x3"]);
    for (limit, kept) in [(12, ":x1x1x1x2x3!"), (11, ":x1x1x2x3!"), (6, ":x2x3!"), (4, ":x3!")] {
        assert_eq!(tokens("v5/qwen2", limited(limit), &query).unwrap(), plain("v5/qwen2", kept));
    }
    assert_says(tokens("v5/qwen2", limited(3), &query).unwrap_err(), &["history", "4 tokens", "3"]);

    query.text = Some("abcdefg".into());
    assert_says(tokens("v5/qwen2", limited(7), &query).unwrap_err(), &["text", "11 tokens"]);
    let cut = tokens("v5/qwen2", limited(7).truncate(true), &query);
    assert_eq!(cut.unwrap(), plain("v5/qwen2", "abc:x3!"));
}

#[test]
fn a_faulty_template_is_refused_on_opening() {
    let cases = [
        (prompt("a\n{{ text"), "on line 2"),
        (prompt("a set of {{ question }}"), "no variable `question`"),
        (prompt("{text}"), "uses neither"),
        (prompt(&"x".repeat(2 << 20)), "the limit is 1048576"),
        (ModelOptions::new().chat(true), "has none"),
    ];
    for (options, message) in cases {
        assert_says(options.open_checkpoint(data("v5/llama"), &device()).unwrap_err(), &[message]);
    }
}

#[test]
fn a_template_that_fails_or_runs_away_fails_its_query() {
    let cases = [
        ("{{ history[0].titel }}", "titel"),
        ("{{ history | length }}{% for it in histroy[-20:] %}{% endfor %}", "histroy"),
        ("{% set n = history | length %}{% if txt %}{{ n }}{% endif %}", "txt"),
        ("{{ history | map(attribute='titel') | join }}", "titel"),
        ("{{ history | join(attribute='titel') }}", "titel"),
        ("{{ history[0].name * 1000000 }}", "1048576 bytes"),
        ("{{ history[0].name * 40000000 }}", "1000000 steps"),
        (
            "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}{{ history }}",
            "steps",
        ),
        ("{% include '/etc/hostname' %}{{ history }}", "template not found"),
    ];
    for (template, message) in cases {
        let error = tokens("v5/qwen2", prompt(template), &Query::from_history(["x1"])).unwrap_err();
        assert_says(error, &["the prompt", message]);
    }
}

#[test]
fn a_folder_holds_settings_that_options_override() {
    let folder = copy("v4/qwen2");
    let settings = folder.path().join("burn-static.json");
    fs::write(&settings, r#"{"prompt": "Q {{ text }}", "chat": true, "suffix": "A"}"#).unwrap();
    let of = |options: ModelOptions| {
        let model = options.open_checkpoint(&folder, &device()).unwrap();
        model.input(&Query::from_text("x"), &shop(model.tokenizer())).unwrap()
    };
    let chat = "<|im_start|>user\nQ x<|im_end|>\n<|im_start|>assistant\nA";
    assert_eq!(of(ModelOptions::new()), plain("v4/qwen2", chat));
    assert_eq!(of(ModelOptions::new().chat(false)), plain("v4/qwen2", "Q xA"));

    fs::write(&settings, r#"{"promt": "{{ text }}"}"#).unwrap();
    let error = ModelOptions::new().open_checkpoint(&folder, &device()).unwrap_err();
    assert_says(error, &["burn-static.json", "promt"]);
}
