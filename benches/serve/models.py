"""Swaps a server between two models under load, and checks every answer against its version."""

import argparse
import http.client
import json
import math
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from threading import Event
from typing import Any

from harness import HEADERS, HOST, PATIENCE, run, serve, wait_for

Json = dict[str, Any]
SEQUENCES = Path(__file__).parents[2] / "data/online-retail/sequences.txt"


@dataclass
class ModelSwaps:
    # By the version that a right answer names, and else under "wrong" or "failed".
    answers: Counter[str]
    slowest_seconds: float
    megabytes_before: float
    megabytes_after: float


def is_same(got: Json, expected: Json) -> bool:
    """A batch may round otherwise, and so may swap hits whose scores are close."""
    scores = {hit["item"]: hit["score"] for hit in expected["hits"]}
    if (got["index_version"], len(got["hits"])) != (expected["index_version"], len(scores)):
        return False
    return all(
        math.isclose(hit["score"], in_its_place["score"], abs_tol=1e-4)
        and math.isclose(hit["score"], scores.get(hit["item"], min(scores.values())), abs_tol=1e-4)
        for hit, in_its_place in zip(got["hits"], expected["hits"], strict=True)
    )


def answers_of(model: Path, queries: list[Json]) -> list[Json]:
    lines = "".join(json.dumps(query) + "\n" for query in queries)
    return [json.loads(it) for it in run("retrieve", "--model", model, stdin=lines).splitlines()]


def swap_models_under_load(models: list[Path], queries: list[Json], clients: int) -> ModelSwaps:
    """Repoints a link 20 times, and waits for answers from each model."""
    by_model = [answers_of(model, queries) for model in models]
    expected = {answers[0]["model_version"]: answers for answers in by_model}
    if len(expected) != 2 or any(map(is_same, *by_model)):
        raise ValueError("the two models must differ in every answer")
    done = Event()

    def ask(port: int, first: int) -> Counter[str]:
        counts: Counter[str] = Counter()
        with closing(http.client.HTTPConnection(HOST, port, timeout=PATIENCE)) as connection:
            for at in islice(cycle(range(len(queries))), first, None):
                if done.is_set():
                    break
                connection.request("POST", "/retrieve", json.dumps(queries[at]), HEADERS)
                answer = json.load(connection.getresponse())
                if version := answer.get("model_version"):
                    counts[version if is_same(answer, expected[version][at]) else "wrong"] += 1
                else:
                    counts["failed"] += 1
        return counts

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(clients) as pool:
        link, new = Path(folder, "current"), Path(folder, "next")
        link.symlink_to(models[0].resolve())
        with serve("serve", "--model", link) as server:

            def swap(model: Path, version: str) -> float:
                new.symlink_to(model.resolve())
                new.replace(link)
                seconds = wait_for(lambda: server.json("/info")["model_version"] == version)
                server.wait_for_answers(3 * clients)
                return seconds

            running = [pool.submit(ask, server.port, 17 * client) for client in range(clients)]
            try:
                server.wait_for_answers(10 * clients)
                before = server.megabytes()
                turns = islice(cycle(zip(models, expected, strict=True)), 1, 21)
                slowest = max(swap(model, version) for model, version in turns)
                after = server.megabytes()
            finally:
                done.set()
            counts = sum((client.result() for client in running), Counter[str]())
    return ModelSwaps(counts, slowest, before, after)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs=2, help="trained on data/online-retail")
    queries = [{"history": line.split()[1:][-20:]} for line in SEQUENCES.read_text().splitlines()]
    print(swap_models_under_load(parser.parse_args().models, queries, clients=64))


if __name__ == "__main__":
    main()
