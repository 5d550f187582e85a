import gc
import pickle
import shutil

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from support import CHECKPOINTS, RECOMMENDER, assert_same_hits, retrieve_command

from burn_static import Index, IndexFileError, ModelError, Retriever

NAMES = list(Index.open(RECOMMENDER / "index.bsi"))
QUERY = {"history": NAMES[:2], "top_k": 3}


def assert_same_answers(got, expected):
    for answer, line in zip(got, expected, strict=True):
        assert_same_hits(answer.pop("hits", []), line.pop("hits", []))
        line.pop("line", None)
        assert answer == line


def test_answers_and_errors_are_those_of_the_command():
    queries = [
        QUERY,
        {"history": [NAMES[0], "gone"], "search": "exact", "boost": {NAMES[3]: 2.5}},
        {"history": NAMES[:1], "top_k": 0},
        {"history": NAMES[:1], "seed": 4, "exclude": NAMES[:2]},
        {"text": "a mug", "id": "u1"},
        {"history": NAMES[:2], "id": 7, "exclude_seen": True, "caps": {"price": 1}},
        {"history": NAMES[:1], "quotas": [{"where": "price between 22 and 23", "at_least": 2}]},
        *({"history": [NAMES[at % len(NAMES)]]} for at in range(70)),
    ]
    got = Retriever(RECOMMENDER).retrieve(iter(queries))
    assert [at for at, answer in enumerate(got) if "error" in answer] == [2, 4]
    assert_same_answers(got, retrieve_command(queries, "--model", RECOMMENDER))


def test_a_checkpoint_takes_the_commands_flags(tmp_path):
    model, path = CHECKPOINTS / "qwen3", tmp_path / "titles.bsi"
    index = Index.build(["the red mug", "a pen", "the cup"], tokenizer=model)
    index.save(path)
    options = {"prompt": "Q: {{ text }}", "suffix": "A:", "scoring": "allowed", "search": "exact"}
    options |= {"precision": "int8", "budget": 99}
    flags = [f"--{name}={value}" for name, value in options.items()]
    queries = [{"text": "which é?"}]
    for source in (index, path):
        got = Retriever(model, source, chat=True, **options).retrieve(queries)
        assert len(got[0]["hits"]) == 3
        expected = retrieve_command(queries, "--model", model, "--index", path, "--chat", *flags)
        assert_same_answers(got, expected)


def test_python_values_count_as_their_json_and_others_fail_their_own_query():
    retriever = Retriever(RECOMMENDER)
    plain = retriever.retrieve(QUERY | {"boost": {NAMES[0]: 1, "7": 1}})
    boost = {NAMES[0]: np.float32(1), np.int64(7): 1}
    exotic = {"history": np.array(NAMES[:2]), "top_k": np.int8(3), "boost": boost, "beam": None}
    exotic["allow"] = set(NAMES)
    bad = [
        {"history": object()},
        QUERY | {"temperature": float("nan")},
        QUERY | {"boost": {7: 1, "7": 2}},
        QUERY | {"topk": 1},
        {"history": ["\ud800"]},
        {"history": set(NAMES)},
        "a mug",
    ]
    *errors, answer = retriever.retrieve([*bad, exotic])
    assert answer == plain and plain["unknown_items"] == ["7"]
    assert not any(" at line " in error["error"] for error in errors)
    fields = ["history", "temperature", "boost", "topk", "history", "history", None]
    assert [error.get("field") for error in errors if error["error"]] == fields


def test_blocked_items_are_never_returned():
    first = Retriever(RECOMMENDER).retrieve(QUERY)["hits"][0]["item"]
    hits = Retriever(RECOMMENDER, blocked=[first]).retrieve(QUERY)["hits"]
    assert len(hits) == 3 and first not in [hit["item"] for hit in hits]


def test_a_pickle_refers_to_the_files_and_loads_them_once(tmp_path, monkeypatch):
    shutil.copytree(RECOMMENDER, tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    retriever = Retriever("model", "model/index.bsi")
    expected, pickled = retriever.retrieve(QUERY), pickle.dumps(retriever)
    never_loaded = pickle.dumps(Retriever("model"))
    del retriever
    gc.collect()
    monkeypatch.chdir(tmp_path.parent)
    assert len(pickled) < 1000 and pickle.loads(pickled).retrieve(QUERY) == expected

    shutil.rmtree(tmp_path / "model")
    assert pickle.loads(pickled).retrieve(QUERY) == expected
    with pytest.raises(ModelError, match="cannot open the model"):
        pickle.loads(never_loaded).retrieve(QUERY)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"index": "none.bsi"}, IndexFileError, "none.bsi"),
        ({"index": 3}, TypeError, "expected an Index"),
        ({"index": Index.build([[1]]).with_token_map(offsets=[1])}, ModelError, "without a map"),
        ({"search": "best"}, ModelError, "search: unknown variant `best`"),
        ({"budget": 0}, ModelError, "budget"),
        ({"precision": "f16"}, ModelError, "precision"),
        ({"chat": True}, ModelError, "Hugging Face checkpoint"),
    ],
)
def test_a_bad_option_is_named(options, error, message):
    with pytest.raises(error, match=message):
        Retriever(RECOMMENDER, **options)


def test_a_warning_of_the_crate_goes_to_logging(tmp_path, caplog, capfd):
    folder = shutil.copytree(CHECKPOINTS.parent / "tuned-v1", tmp_path / "model")
    tensors = load_file(folder / "model.safetensors")
    save_file({f"module.{name}": it for name, it in tensors.items()}, folder / "model.safetensors")
    Retriever(folder)
    (record,) = caplog.records
    assert record.name.startswith("burn_static.") and record.levelname == "WARNING"
    assert 'the prefix "module."' in record.message
    assert capfd.readouterr().err == ""
