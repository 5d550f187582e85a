"""Times caps, quotas and `retrieve --interactions` with the demo's model. Linux only."""

import argparse
import csv
import json
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from harness import BINARY, run
from measure import SEQUENCES, retrieve_rate

RUNS = 3
NEW = "first_sold > 2011-09-01"
RULES: dict[str, dict[str, Any]] = {
    "plain": {},
    "a cap of 2": {"caps": {"category": 2}},
    "a quota of 1": {"quotas": [{"where": NEW, "at_least": 1}]},
    "both": {"caps": {"category": 2}, "quotas": [{"where": NEW, "at_least": 1}]},
    "plain, exact": {"search": "exact"},
    "a cap of 2, exact": {"search": "exact", "caps": {"category": 2}},
}


def with_categories(model: Path, folder: Path) -> Path:
    """A copy of the model, in whose index an item's category is the last word of its title."""
    copy, categories = folder / "model", folder / "categories.csv"
    subprocess.run(["cp", "-rL", model, copy], check=True)
    with SEQUENCES.with_name("items.csv").open() as items, categories.open("w") as file:
        rows = [(row["item_id"], row["title"].split()[-1]) for row in csv.DictReader(items)]
        csv.writer(file).writerows([("item_id", "category"), *rows])
    run("update", copy / "index.bsi", "--attributes", categories)
    return copy


def spread(values: list[float]) -> str:
    return f"{statistics.median(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def time_rules(model: Path) -> None:
    plain = [{"history": line.split()[1:][-20:]} for line in SEQUENCES.read_text().splitlines()]
    queries = {name: [query | rules for query in plain] for name, rules in RULES.items()}
    runs = [{name: retrieve_rate(model, queries[name]) for name in RULES} for _ in range(RUNS)]
    for name in RULES:
        lines = "".join(json.dumps(query) + "\n" for query in queries[name])
        output = run("retrieve", "--model", model, stdin=lines)
        answers = [json.loads(line) for line in output.splitlines()]
        groups = [Counter(hit["attributes"]["category"] for hit in it["hits"]) for it in answers]
        print(
            f"{name}: {statistics.median(rates[name] for rates in runs):.0f} queries/s,",
            f"{spread([rates[name] / rates['plain'] for rates in runs])} of plain;",
            f"{sum(max(it.values()) > 2 for it in groups) / len(groups):.1%} over the cap,",
            f"{sum(len(it['hits']) < 10 for it in answers)} short,",
            f"{statistics.mean(it['proven'] for it in answers):.2f} proven",
        )


def time_users(model: Path, folder: Path) -> None:
    lines = SEQUENCES.read_text().splitlines()

    def seconds(copies: int, ending: str) -> float:
        log = folder / "log.txt"
        log.write_text("".join(f"{copy}-{line}\n" for copy in range(copies) for line in lines))
        command = [BINARY, "retrieve", "--model", str(model), "--interactions", str(log)]
        start = time.monotonic()
        subprocess.run(
            [*command, "-o", folder / f"lists.{ending}"], check=True, capture_output=True
        )
        return time.monotonic() - start

    for ending in ["csv", "parquet"]:
        runs = [(seconds(1, ending), seconds(10, ending)) for _ in range(RUNS)]
        print(
            f"{ending}: {len(lines)} users in {spread([few for few, _ in runs])} s,",
            f"ten times as many in {spread([many for _, many in runs])} s,",
            f"which is {spread([many / few for few, many in runs])} times as long",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="the folder of `demo -o`")
    with tempfile.TemporaryDirectory() as folder:
        model = with_categories(parser.parse_args().model, Path(folder))
        time_rules(model)
        time_users(model, Path(folder))


if __name__ == "__main__":
    main()
