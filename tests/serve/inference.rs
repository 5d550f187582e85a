//! The Open Inference Protocol, byte for byte. `python/test_protocol.py` uses Triton's client.

use serde_json::{Value, json};

use crate::shop::{ROWS, Reply, Shop, index_of, query};

const INFER: &str = "/v2/models/retriever/infer";

fn tensor(name: &str, datatype: &str, shape: &[usize], data: Value) -> Value {
    json!({"name": name, "datatype": datatype, "shape": shape, "data": data})
}

fn history(names: &[&str]) -> Value {
    tensor("history", "BYTES", &[names.len(), 1], json!(names))
}

fn post_binary(shop: &Shop, header: &Value, binary: &[u8]) -> Reply {
    let header = header.to_string();
    let request = shop.client.request("POST", INFER);
    let request = request.set("Inference-Header-Content-Length", &header.len().to_string());
    Reply::of(request.send_bytes(&[header.as_bytes(), binary].concat()))
}

fn binary_tensor(name: &str, datatype: &str, shape: &[usize], size: usize) -> Value {
    let parameters = json!({"binary_data_size": size});
    json!({"name": name, "datatype": datatype, "shape": shape, "parameters": parameters})
}

#[test]
fn health_and_metadata() {
    let shop = Shop::open();
    let get = |path: &str| shop.client.get(&format!("/v2{path}"));
    assert_eq!(get("/health/live").ok(), json!({"live": true}));
    assert_eq!(get("/health/ready").ok(), json!({"live": true, "ready": true}));
    let (version, extensions) = (env!("CARGO_PKG_VERSION"), ["binary_tensor_data"]);
    let server = json!({"name": "burn-static", "version": version, "extensions": extensions});
    assert_eq!(get("").ok(), server);

    let list = |name, datatype| json!({"name": name, "datatype": datatype, "shape": [-1, -1]});
    let one = |name, datatype| json!({"name": name, "datatype": datatype, "shape": [-1]});
    let metadata = json!({
        "name": "retriever", "versions": ["unversioned"], "platform": "burn_static",
        "inputs": [
            list("history", "BYTES"), one("top_k", "INT32"), one("beam", "INT32"),
            one("where", "BYTES"), list("exclude", "BYTES"), list("prefix", "INT32"),
            one("search", "BYTES"), one("budget", "INT32"), list("allow", "BYTES"),
            one("boost", "BYTES"), one("boost_by", "BYTES"), list("widths", "INT32"),
            one("length_penalty", "FP32"), one("seed", "INT64"), one("temperature", "FP32"),
            one("timeout_ms", "INT64"), one("cache_key", "BYTES"), one("next", "BYTES"),
            one("exclude_seen", "BOOL"), one("caps", "BYTES"), one("quotas", "BYTES"),
            one("id", "BYTES"),
        ],
        "outputs": [
            list("item", "BYTES"), list("score", "FP32"), one("count", "INT32"),
            one("error", "BYTES"), one("answer", "BYTES"),
            list("log_prob", "FP32"), one("proven", "INT32"),
        ],
    });
    for model in ["/models/retriever", "/models/retriever/versions/1"] {
        assert_eq!(get(model).ok(), metadata);
        assert_eq!(
            get(&format!("{model}/ready")).ok(),
            json!({"name": "retriever", "ready": true})
        );
    }
    for path in ["/models/other", "/models/retriever/versions/2/ready", "/models/%ff"] {
        get(path).refused(404, None, "the only model is `retriever`");
    }
}

#[test]
fn rows_are_queries_and_short_answers_are_padded() {
    let shop = Shop::open();
    let inputs = [
        tensor("history", "BYTES", &[3, 2], json!([["jug", "mug"], ["jug", ""], ["mug", ""]])),
        tensor("top_k", "INT64", &[3, 1], json!([2, -1, 0])),
        tensor("where", "BYTES", &[3], json!(["", "price = 8", ""])),
    ];
    let response = shop.client.post(INFER, json!({"id": "42", "inputs": inputs})).ok();

    let queries = json!([
        {"history": ["jug", "mug"], "top_k": 2},
        {"history": ["jug"], "where": "price = 8"},
        {"history": ["mug"], "top_k": 0},
    ]);
    let answers = shop.client.ask(&queries);
    let score = |row: usize, rank: usize| answers[row]["hits"][rank]["score"].clone();
    let pad = -3.4028235e38;
    let texts = &response["outputs"][4]["data"];
    let parse = |row: usize| serde_json::from_str::<Value>(texts[row].as_str().unwrap()).unwrap();
    assert_eq!(json!([parse(0), parse(1), parse(2)]), answers);
    let expected = json!({
        "model_name": "retriever", "model_version": "unversioned", "id": "42",
        "parameters": {"index_version": index_of(ROWS).version()},
        "outputs": [
            tensor("item", "BYTES", &[3, 2], json!(["mug", "kettle", "jug", "", "", ""])),
            tensor("score", "FP32", &[3, 2], json!([score(0, 0), score(0, 1), score(1, 0), pad, pad, pad])),
            tensor("count", "INT32", &[3], json!([2, 1, 0])),
            tensor("error", "BYTES", &[3], json!(["", "", answers[2]["error"]])),
            tensor("answer", "BYTES", &[3], texts.clone()),
            tensor("log_prob", "FP32", &[3, 2], json!([score(0, 0), score(0, 1), score(1, 0), pad, pad, pad])),
            tensor("proven", "INT32", &[3], json!([2, 1, 0])),
        ],
    });
    assert_eq!(response, expected);
}

#[test]
fn tensors_steer_a_search_as_json_does() {
    let shop = Shop::open();
    let inputs = [
        history(&["mug", "mug", "mug", "mug"]),
        tensor("search", "BYTES", &[4], json!(["exact", "", "", ""])),
        tensor("boost", "BYTES", &[4], json!([r#"{"jug": 20}"#, "", "", r#"{}, "top_k": 1"#])),
        tensor(
            "boost_by",
            "BYTES",
            &[4],
            json!(["", r#"{"attribute": "price", "weight": 2}"#, "", ""]),
        ),
        tensor("allow", "BYTES", &[4, 2], json!(["jug", "mug", "7", "mug", "kettle", "7", "", ""])),
        tensor("length_penalty", "FP32", &[4], json!([-1, 0, 0, 0])),
        tensor("seed", "INT64", &[4], json!([-1, -1, 5, -1])),
        tensor("temperature", "FP32", &[4], json!([-1.0, -1.0, 2.5, -1.0])),
    ];
    let response = shop.client.post(INFER, json!({"inputs": inputs})).ok();
    let texts = &response["outputs"][4]["data"];
    let parse = |row: usize| serde_json::from_str::<Value>(texts[row].as_str().unwrap()).unwrap();
    let answers = shop.client.ask(&json!([
        {"history": ["mug"], "search": "exact", "boost": {"jug": 20}, "allow": ["jug", "mug"], "length_penalty": -1},
        {"history": ["mug"], "boost_by": {"attribute": "price", "weight": 2}, "allow": ["7", "mug"]},
        {"history": ["mug"], "seed": 5, "temperature": 2.5, "allow": ["kettle", "7"]},
    ]));
    assert_eq!(json!([parse(0), parse(1), parse(2)]), answers);
    assert_eq!(response["outputs"][6]["data"], json!([2, 2, 0, 0]));
    assert_eq!(parse(3)["field"], "boost");
}

#[test]
fn a_failure_that_the_outputs_would_hide_is_the_status() {
    let shop = Shop::open();
    let request = json!({"inputs": [history(&["mug", "nan"])], "outputs": [{"name": "item"}]});
    shop.client.post(INFER, request).refused(500, None, "NaN");
    let inputs = [history(&["mug"]), tensor("beam", "INT32", &[1], json!([1025]))];
    shop.client.post(INFER, json!({"inputs": inputs})).refused(400, Some("beam"), "1025");
}

#[test]
fn binary_tensors_go_both_ways() {
    let shop = Shop::open();
    let header = json!({
        "inputs": [
            binary_tensor("history", "BYTES", &[1, 1], 7),
            binary_tensor("top_k", "UINT8", &[1], 1),
            binary_tensor("prefix", "INT16", &[1, 2], 4),
        ],
        "outputs": [{"name": "item"}, {"name": "count", "parameters": {"binary_data": false}}],
        "parameters": {"binary_data_output": true},
    });
    let reply = post_binary(&shop, &header, b"\x03\0\0\0jug\xc8\x03\0\xff\xff");
    let length = reply.header("inference-header-content-length").unwrap().parse().unwrap();
    let (json, binary) = reply.body.split_at(length);
    let outputs =
        [binary_tensor("item", "BYTES", &[1, 2], 17), tensor("count", "INT32", &[1], json!([2]))];
    assert_eq!(serde_json::from_slice::<Value>(json).unwrap()["outputs"], json!(outputs));
    assert_eq!(binary, b"\x03\0\0\0jug\x06\0\0\0kettle");
}

#[test]
fn binary_floats_of_both_widths_are_read() {
    let shop = Shop::open();
    let expected = shop.client.ask(&json!({"history": ["jug"], "length_penalty": -1}));
    for (datatype, bytes) in
        [("FP32", &(-1f32).to_le_bytes()[..]), ("FP64", &(-1f64).to_le_bytes())]
    {
        let penalty = binary_tensor("length_penalty", datatype, &[1], bytes.len());
        let response =
            post_binary(&shop, &json!({"inputs": [history(&["jug"]), penalty]}), bytes).ok();
        assert_eq!(response["outputs"][1]["data"][0], expected["hits"][0]["score"]);
    }
}

#[test]
fn malformed_tensors_are_refused_by_name() {
    let shop = Shop::open();
    let shaped = |shape: &[usize]| vec![tensor("history", "BYTES", shape, json!(["mug"]))];
    let typed = |datatype| vec![tensor("history", datatype, &[1, 1], json!(["mug"]))];
    let top_k = tensor("top_k", "INT32", &[2], json!([1, 1]));
    for (inputs, field, reason) in [
        (vec![], "inputs", "is empty"),
        (vec![query("mug")], "inputs[0]", "missing field `name`"),
        (vec![tensor("story", "BYTES", &[1], json!([""]))], "inputs", "no input \"story\""),
        (vec![history(&["mug"]), history(&["mug"])], "history", "twice"),
        (vec![history(&["mug"]), top_k], "top_k", "has 2 rows, and `history` has 1"),
        (shaped(&[1]), "history", "[batch, length]"),
        (shaped(&[1, 2]), "history", "has 1 elements"),
        (shaped(&[2, usize::MAX]), "history", "has 1 elements"),
        (shaped(&[usize::MAX, 0]), "history", "the limit is 256"),
        (typed("FP32"), "history", "must be BYTES or of an integer type"),
        (typed("INT32"), "history", "element 0 is not of its datatype"),
    ] {
        shop.client.post(INFER, json!({"inputs": inputs})).refused(400, Some(field), reason);
    }
    for (outputs, reason) in [(["item", "rank"], "no output"), (["item", "item"], "twice")] {
        let outputs = outputs.map(|name| json!({"name": name}));
        let reply =
            shop.client.post(INFER, json!({"inputs": [history(&["mug"])], "outputs": outputs}));
        reply.refused(400, Some("outputs"), reason);
    }
    for (size, binary, field, reason) in [
        (9, &b"\x01\0\0\0a"[..], "history", "past the end of the body"),
        (5, b"\xff\xff\xff\xffa", "history", "cut short"),
        (5, b"\x01\0\0\0\xff", "history", "not UTF-8"),
        (5, b"\x01\0\0\0abc", "body", "2 bytes of no input"),
    ] {
        let header = json!({"inputs": [binary_tensor("history", "BYTES", &[1, 1], size)]});
        post_binary(&shop, &header, binary).refused(400, Some(field), reason);
    }
    let name = "Inference-Header-Content-Length";
    let request = shop.client.request("POST", INFER).set(name, "3");
    Reply::of(request.send_string("{}")).refused(400, Some(name), "the body's 2 bytes");
}

#[test]
fn a_parameter_holds_for_every_row_or_is_refused() {
    let shop = Shop::open();
    let request = |fields: Value| {
        let mut body =
            json!({"inputs": [history(&["mug", "kettle"])], "outputs": [{"name": "item"}]});
        body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        shop.client.post(INFER, body)
    };
    let parameters = json!({"where": "price < 10", "top_k": 1, "timeout": 0, "content_type": "pd"});
    let answer = request(json!({"parameters": parameters, "model_name": "retriever"})).ok();
    assert_eq!(answer["outputs"][0]["data"], json!(["mug", "jug"]));
    let mut misplaced = history(&["mug"]);
    misplaced["parameters"] = json!({"where": "price < 10"});
    for (fields, field, reason) in [
        (json!({"parameters": {"wher": "price < 10"}}), "parameters", "wher"),
        (json!({"parameters": {"history": ["jug"]}}), "history", "given twice"),
        (json!({"parameters": {"top_k": 0}}), "top_k", "from 1"),
        (json!({"where": "price < 10"}), "where", "`parameters`"),
        (json!({"inputs": [misplaced]}), "where", "`parameters`"),
    ] {
        request(fields).refused(400, Some(field), reason);
    }
    request(json!({"outputs": [{"name": "item", "parameters": {"classification": 2}}]})).json(400);
}
