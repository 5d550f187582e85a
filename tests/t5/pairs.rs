//! Pairs and titles of the kinds that people publish.

use std::{fs, path::PathBuf};

use burn_static::{
    Backend, Catalog,
    catalog::{ReadError, ReadOptions},
    models::t5::T5,
    retrieve::{Query, Retriever},
    text::Tokenizer,
    train::{Evaluation, PairOptions, Pairs, QueryLists},
};
use tempfile::TempDir;

use crate::fixture::{Expected, assert_says, data};

fn case(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/cases", name].iter().collect()
}

fn file(folder: &TempDir, name: &str, text: &str) -> PathBuf {
    fs::write(folder.path().join(name), text).unwrap();
    folder.path().join(name)
}

fn read(options: PairOptions, text: &str) -> Result<Pairs, ReadError> {
    options.read(file(&TempDir::new().unwrap(), "pairs", text))
}

fn spelled(pairs: &Pairs) -> String {
    Vec::from_iter(pairs.iter().map(|(query, item)| format!("{query}={item}"))).join(", ")
}

#[test]
fn each_case_has_its_pairs() {
    let (new, two) = (PairOptions::new, "something for tea=mug, something for milk=jug");
    for (name, options, expected) in [
        ("pairs-judged.tsv", new(), "for tea=mug"),
        ("pairs-judged.tsv", new().item_column("doc_id").query_column("1"), "for tea=mug"),
        ("pairs-judged.tsv", new().ungraded(), "for tea=mug, for tea=cup, for tea=jug"),
        ("pairs-text-id.jsonl", new(), two),
        ("pairs-input-output.json", new(), "something for tea=mug"),
        ("pairs-input-output.json", new().query_column("instruction"), "Name it.=mug"),
        ("pairs-qrels.tsv", new().queries_file(case("pairs-queries.jsonl")), two),
    ] {
        assert_eq!(spelled(&options.read(case(name)).unwrap()), expected, "{name}");
    }
    assert_says(new().read(case("pairs-qrels.tsv")).unwrap_err(), &["qrels", "--queries"]);
}

#[test]
fn qrels_come_in_many_layouts() {
    let folder = TempDir::new().unwrap();
    for queries in [
        "7\tfor tea\n8\tfor milk\n",
        r#"{"7": "for tea", "8": "for milk"}"#,
        "qid,query\n7,for tea\n8,for milk\n",
    ] {
        let options = PairOptions::new().queries_file(file(&folder, "queries", queries));
        for qrels in [
            "7 Q0 mug 2\n7 Q0 cup 1\n8 Q0 cup -2\n8 Q0 jug 1\n",
            "7\tmug\t1\n7\tcup\t1\n7\tmug\t1\n8\tjug\t1\n8\tcup\t0\n",
            "7\tmug\n7\tcup\n8\tjug\n9\tpan\n",
            "id\tquery_id\tproduct_id\tlabel\n0\t7\tmug\tExact\n1\t7\tcup\tPartial\n2\t7\tjug\tIrrelevant\n3\t8\tjug\tExact\n",
        ] {
            let pairs = read(options.clone(), qrels).unwrap();
            assert_eq!(
                (&*spelled(&pairs), pairs.query_count()),
                ("for tea=mug, for tea=cup, for milk=jug", 2),
                "{qrels}"
            );
            assert_eq!(pairs.warnings().len(), usize::from(qrels.contains("pan")));
        }
        assert_says(
            read(options, "9 0 mug 1\n").unwrap_err(),
            &["no query is in the file of queries", "\"9\""],
        );
    }
}

#[test]
fn the_catalogue_tells_the_items_and_a_column_that_may_hold_grades_needs_a_flag() {
    let shop = PairOptions::new().catalog(Catalog::read(case("items.csv")).unwrap().items());
    for text in [
        "query,title,ware\nfor tea,Tall mug,mug\n",
        r#"[{"instruction": "for tea", "input": "", "output": "\"mug\""}]"#,
        r#"[{"input": "for tea", "output": [{"answer": "x", "provenance": [{"title": "mug"}]}]}]"#,
        r#"[{"question": "for tea", "answer": ["mug"]}]"#,
        r#"[{"prompt": "for tea", "text": "for tea: mug", "completion": "mug"}]"#,
        r#"[{"prompt": ["for tea"], "reward_model": {"style": "rule", "ground_truth": "mug"}}]"#,
        r#"{"messages": [{"role": "user", "content": "for tea"}, {"role": "assistant", "content": "mug"}]}"#,
        r#"[{"conversations": [{"from": "human", "value": "for tea"}, {"from": "gpt", "value": "mug"}]}]"#,
        r#"[{"prompt": [{"role": "user", "content": [{"type": "text", "text": "for tea"}]}], "completion": [{"role": "assistant", "content": "mug"}]}]"#,
        "prompt,answer\n\"[{'role': 'user', 'content': 'for tea'}]\",mug\n",
    ] {
        assert_eq!(spelled(&read(shop.clone(), text).unwrap()), "for tea=mug", "{text}");
    }
    let pairs = read(shop.clone(), "query,item,other\nfor tea,mug,cup\n").unwrap();
    assert_says(
        &pairs.reports()[0],
        &["1 pair;", "query: \"query\"; item: \"item\"; unread: \"other\""],
    );
    assert_says(
        read(shop, "query,one,two\nfor tea,mug,cup\n").unwrap_err(),
        &["--item-column one", "--item-column two"],
    );
    for (name, best, is_plain) in
        [("is_relevant", 3, true), ("label", 1, true), ("score", 3, false), ("stars", 1, false)]
    {
        let text = format!("query,item,{name}\na,mug,{best}\na,cup,0\n");
        let count = |options| read(options, &text).map(|pairs| pairs.iter().len());
        match count(PairOptions::new()) {
            Ok(count) => assert!(is_plain && count == 1, "{name}"),
            Err(error) => {
                assert!(!is_plain && error.to_string().contains("--no-grades"), "{error}")
            }
        }
        assert_eq!(
            [PairOptions::new().grade_column(name), PairOptions::new().ungraded()]
                .map(|it| count(it).unwrap()),
            [1, 2]
        );
    }
    let titles = read(PairOptions::new(), "what now?\tScore\nwho made it?\tLabel\n").unwrap();
    assert_eq!(titles.iter().len(), 2);
    assert_says(
        read(PairOptions::new(), "query,item,rel\na,b,1\nc,d,1\ne,f,high\n").unwrap_err(),
        &["line 4", "grade"],
    );
}

#[test]
fn a_list_or_a_map_never_reaches_the_model_as_json() {
    let two = r#"{"query": ["for tea", "for milk"], "item": "mug"}"#;
    assert_says(
        read(PairOptions::new(), two).unwrap_err(),
        &["--query-lists each", "--query-lists join"],
    );
    let with = |lists| spelled(&read(PairOptions::new().query_lists(lists), two).unwrap());
    assert_eq!(
        [QueryLists::Each, QueryLists::Join].map(with),
        ["for tea=mug, for milk=mug", "for tea for milk=mug"]
    );
    for query in [r#"{"a": "tea"}"#, "[1, 2]", "[]", r#"[{"role": "user"}]"#] {
        let text = format!(
            "{{\"query\": \"[2012]\", \"item\": \"a\"}}\n{{\"query\": {query}, \"item\": \"b\"}}"
        );
        assert_says(read(PairOptions::new(), &text).unwrap_err(), &["line 2", "expected a query"]);
    }
}

#[test]
fn graded_items_of_one_query_are_measured_together() {
    let device = Backend::default().device().unwrap();
    let model = T5::open(data("original"), &device).unwrap();
    let index = Expected::read().index(&model);
    let retriever = Retriever::new(model, &index, &device).unwrap();
    let hits =
        retriever.retrieve(&[Query::from_text("x").top_k(10).beam(20)]).remove(0).unwrap().hits;
    let rows = format!("x\t{}\t1\nx\t{}\t3\nx\tabsent\t2\n", hits[0].item, hits[2].item);
    let pairs = |options| read(options, &format!("query\titem\tgrade\n{rows}")).unwrap();

    let graded = pairs(PairOptions::new()).evaluate(&retriever, 20, |_| ()).unwrap();
    let ideal = 3.0 + 2.0 / 3f64.log2() + 1.0 / 2.0;
    assert_eq!((graded.recall_at_1, graded.recall_at_5), (1.0 / 3.0, 2.0 / 3.0));
    assert!((graded.ndcg_at_5 - (1.0 + 3.0 / 2.0) / ideal).abs() < 1e-12);
    let alone = pairs(PairOptions::new().ungraded()).evaluate(&retriever, 20, |_| ()).unwrap();
    assert!((alone.ndcg_at_5 - (1.0 + 1.0 / 2.0) / 3.0).abs() < 1e-12);
}

#[test]
fn titles_are_found_among_other_cells() {
    let (tokenizer, folder) = (Tokenizer::open(data("original")).unwrap(), TempDir::new().unwrap());
    let lines = |name, text| file(&folder, name, text);
    for (path, count, name, title) in [
        (case("titles-double-colon.dat"), 3, "1", "Amber Road (1990)"),
        (case("no-ids.item"), 5, "1", "Amber Road (1990)"),
        (case("titles-typed-header.item"), 3, "1", "Amber Road"),
        (case("word-ids.json"), 2, "mug", "tall stoneware blue"),
        (lines("a", "amber road\t7\nblue\t8\n"), 2, "7", "amber road"),
        (
            lines("d", "10,000 maniacs\n20,000 leagues\n1,000 ways\n"),
            3,
            "10,000 maniacs",
            "10,000 maniacs",
        ),
        (lines("e", "name, title, rank\namber\n"), 2, "name, title, rank", "name, title, rank"),
        (lines("f", "7::fear\n8::1984\n9::blue :: red\n"), 3, "7", "fear"),
        (lines("g", "N1\tnews\tfear\nN2\tnews\tblue\nN3\tnews\tred\n"), 3, "N1", "fear"),
        (lines("h.json", r#"{"amber road": [7, 8], "blue": [9]}"#), 3, "7", "amber road"),
        (lines("b", "std::vector\nstd::map\n"), 2, "std::vector", "std::vector"),
        (
            lines("c", "2001, a space odyssey\nparis, texas\nup | down\n"),
            3,
            "2001, a space odyssey",
            "2001, a space odyssey",
        ),
    ] {
        let (catalog, _) = tokenizer.read_catalog(&path, &ReadOptions::new()).unwrap();
        assert_eq!((catalog.len(), catalog.items().find(name)), (count, Some(0)), "{path:?}");
        assert_eq!(catalog.id(0).unwrap(), tokenizer.encode_id(title).unwrap(), "{path:?}");
    }
}

#[test]
fn what_a_table_spells_as_a_list_or_a_map_is_no_text() {
    let new = PairOptions::new;
    for query in ["{'text': 'tea'}", "[1, 2]", "('for', 'tea')", "[{'a': array([1])}]"] {
        let text = format!("query,item\n\"{query}\",mug\n");
        assert_says(read(new(), &text).unwrap_err(), &["line 2", "--query-lists"]);
        let kept = read(new().query_lists(QueryLists::Text), &text).unwrap();
        assert_eq!(spelled(&kept), format!("{query}=mug"));
    }
    let numpy = "[{'role': 'system', 'content': 'Hi'}\n {'role': 'user', 'content': 'tea'}]";
    assert_eq!(
        spelled(&read(new(), &format!("prompt,item\n\"{numpy}\",mug\n")).unwrap()),
        "tea=mug"
    );
    assert_eq!(
        spelled(&read(new(), "query,item\n[used] tea (2),mug\n").unwrap()),
        "[used] tea (2)=mug"
    );

    let (tokenizer, folder) = (Tokenizer::open(data("original")).unwrap(), TempDir::new().unwrap());
    let titles = file(&folder, "a.csv", "id,title\n1,{'en': 'mug'}\n");
    assert_says(tokenizer.read_catalog(titles, &ReadOptions::new()).unwrap_err(), &["line 2"]);
}

#[test]
fn a_role_goes_to_the_column_that_holds_it() {
    let shop = || PairOptions::new().catalog(Catalog::read(case("items.csv")).unwrap().items());
    let chat = r#"[{"from": "human", "value": "tea"}, {"from": "gpt", "value": "mug"}]"#;
    for text in [
        r#"[["tea", "mug"]]"#,
        &format!(r#"{{"title": "chat", "conversations": {chat}}}"#),
        r#"[{"query": "tea", "metadata": "{\"answer\": \"mug\"}"}]"#,
    ] {
        assert_eq!(spelled(&read(shop(), text).unwrap()), "tea=mug", "{text}");
    }
    let clicks = "query,item,clicked\ntea,mug,True\ntea,cup,False\n";
    assert_says(read(shop(), clicks).unwrap_err(), &["--grade-column clicked", "--no-grades"]);
    let rows = String::from_iter((0..30).map(|row| format!("tea {row},kind {},mug\n", row % 2)));
    let error = read(shop(), &format!("instruction,input,output\n{rows}")).unwrap_err();
    assert_says(error, &["--query-column input", "--query-column instruction"]);
}

#[test]
fn a_list_of_items_is_not_an_id_by_chance() {
    let catalog = Catalog::from_flat(vec![0, 0, 1, 2, 3, 3, 4, 4], 2).unwrap();
    let options = PairOptions::new().index(&burn_static::Index::build(&catalog).unwrap());
    let pairs = read(options, "query\titem\na\t[1, 2]\nb\t[0, 3]\nc\t[3, 1]\n").unwrap();
    assert_eq!(spelled(&pairs), "a=1, a=2, b=0, b=3, c=3, c=1");
}

#[test]
fn bm25_prefers_rare_words_and_short_texts_and_finds_nothing_without_a_shared_word() {
    let (folder, device) = (TempDir::new().unwrap(), Backend::default().device().unwrap());
    let model = T5::open(data("original"), &device).unwrap();
    let titles =
        "id,title\nbig,big red tea mug\nmug,Red Mug\ncup,red cup\npot,tea pot\npen,red pen\n";
    let titles = file(&folder, "titles.csv", titles);
    let (catalog, _) = model.tokenizer().read_catalog(titles, &ReadOptions::new()).unwrap();
    let index = model.tokenizer().label(burn_static::Index::build(&catalog).unwrap());
    let retriever = Retriever::new(model, &index, &device).unwrap();
    for (query, item, place) in [
        ("MUG?", "mug", Some(1)),
        ("mug", "big", Some(2)),
        ("red tea", "pot", Some(2)),
        ("red", "pen", Some(3)),
        ("jug", "big", None),
    ] {
        let pairs = read(PairOptions::new(), &format!("query\titem\n{query}\t{item}\n")).unwrap();
        let found = Evaluation::new().at(1..=5).measure(&retriever, &pairs, |_, _| ()).unwrap();
        assert!(found.to_string().contains("BM25"));
        let bm25 = found.bm25.unwrap();
        assert_eq!((1..=5).find(|&k| bm25.recall(k) == Some(1.0)), place, "{query}");
    }
}
