"""Other people's clients: Triton's, Prometheus's parser and Schemathesis."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tritonclient.http as triton
from harness import ADMIN_TOKEN, HEADERS, HOST, call, run
from prometheus_client.parser import text_string_to_metric_families
from tritonclient.utils import InferenceServerException, np_to_triton_dtype


@pytest.fixture
def client(server):
    with triton.InferenceServerClient(f"{HOST}:{server.port}") as client:
        yield client


def token():
    """A copy, because `infer` leaves its own header in the one that it is given."""
    return dict(HEADERS)


def tensor(name, array, binary=True):
    result = triton.InferInput(name, list(array.shape), np_to_triton_dtype(array.dtype))
    return result.set_data_from_numpy(array, binary_data=binary)


def texts(array):
    return [cell.decode() if isinstance(cell, bytes) else cell for cell in array]


def test_health_and_metadata(client):
    assert client.is_server_live() and client.is_server_ready()
    assert client.is_model_ready("retriever", headers=token())
    assert client.is_model_ready("retriever", "1", headers=token())
    assert not client.is_model_ready("other", headers=token())
    assert client.get_server_metadata(headers=token())["name"] == "burn-static"
    metadata = client.get_model_metadata("retriever", headers=token())
    assert metadata["inputs"][0] == {"name": "history", "datatype": "BYTES", "shape": [-1, -1]}


@pytest.mark.parametrize("binary", [True, False])
def test_infer_gives_what_retrieve_does(server, client, names, binary):
    history = np.array([names[:2], [names[2], ""], [names[3], ""]], dtype=object)
    where = np.array(["", 'title = "Café cup no3."', "colour = 1"], dtype=object)
    inputs = {"history": history, "where": where, "top_k": np.array([3, -1, 3], dtype=np.int32)}
    outputs = ["item", "score", "count", "error"]
    result = client.infer(
        "retriever",
        [tensor(name, array, binary) for name, array in inputs.items()],
        outputs=[triton.InferRequestedOutput(name, binary_data=binary) for name in outputs],
        request_id="42",
        headers=token(),
    )
    answer = server.json("/retrieve", {"history": names[:2], "top_k": 3})
    items, scores, counts, errors = map(result.as_numpy, outputs)
    assert texts(items[0]) == [hit["item"] for hit in answer["hits"]]
    assert scores[0] == pytest.approx([hit["score"] for hit in answer["hits"]], abs=1e-4)
    assert texts(items[1]) == [names[3], "", ""]
    assert counts.tolist() == [3, 1, 0]
    assert [error[:6] for error in texts(errors)] == ["", "", "where:"]
    assert result.get_response()["id"] == "42"
    assert result.get_response()["model_version"] == answer["model_version"]
    assert result.get_response()["parameters"]["index_version"] == answer["index_version"]


def test_infer_with_the_clients_defaults(server, client, names):
    history = tensor("history", np.array([names[:2]], dtype=object))
    answer = client.infer("retriever", [history], headers=token()).as_numpy("answer")[0]
    assert json.loads(answer) == server.json("/retrieve", {"history": names[:2]})


@pytest.mark.parametrize("binary", [True, False])
def test_infer_takes_the_rules_of_a_list(server, client, names, binary):
    rules = {"caps": {"price": 1}, "quotas": [{"where": "price > 22", "at_least": 1}]}
    inputs = {name: np.array([json.dumps(rule)], dtype=object) for name, rule in rules.items()}
    inputs |= {"history": np.array([names[:9]], dtype=object), "exclude_seen": np.array([True])}
    tensors = [tensor(name, array, binary) for name, array in inputs.items()]
    answer = json.loads(client.infer("retriever", tensors, headers=token()).as_numpy("answer")[0])
    query = {"history": names[:9], "exclude_seen": True, **rules}
    assert answer == server.json("/retrieve", query)


def test_errors_reach_the_client(client, names):
    history = tensor("history", np.array([names[:1]], dtype=object))
    with pytest.raises(InferenceServerException, match=r"\[401\] the bearer token"):
        client.infer("retriever", [history])
    beam = tensor("beam", np.array([5000]))
    with pytest.raises(InferenceServerException, match=r"\[400\] beam: must be from 1 to 1024"):
        client.infer("retriever", [history, beam], headers=token())


def test_the_server_answers_as_the_retrieve_command_does(server, model, index_file, names):
    query = {"history": [*names[:3], "sofa"], "where": "price > 1", "exclude": names[3:4]}
    line = run("retrieve", "--model", model, "--index", index_file, stdin=json.dumps(query))
    assert server.json("/retrieve", query) == json.loads(line)


def test_prometheus_reads_the_metrics(server, queries):
    server.json("/retrieve", queries[:3])
    text = call(server.port, "/metrics")[1].decode()
    families = {family.name: family for family in text_string_to_metric_families(text)}
    assert {family.type for family in families.values()} == {"counter", "gauge", "histogram"}
    assert families["burn_static_index_info"].samples[0].labels == {"version": server.version()}
    samples = families["burn_static_batch_size"].samples
    assert [sample.value for sample in samples if sample.name.endswith("_sum")] == [3]


def test_schemathesis_finds_no_server_error_and_no_undocumented_response(server, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += ["--checks", f"{checks},response_schema_conformance", "--max-examples", "50"]
    command += ["--header", f"Authorization: Bearer {ADMIN_TOKEN}", "--seed", "1", "--no-color"]
    command += ["--phases", "examples,coverage,fuzzing", "--suppress-health-check", "all"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=600)
    assert server.answered() > 0
    assert "panicked" not in server.log.read_text()
