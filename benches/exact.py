"""Measures what exact search costs and finds beside beam search, on one checkpoint.

    python benches/exact.py TITLES.txt QUESTIONS.tsv --count 200 --plot docs/benchmarks/exact.png

The files are those of `checkpoint.py`. It prints a line of JSON for each search, and the plot needs
matplotlib. The searches take turns, and a rate is the median of three runs of `retrieve`, without
loading. `$BURN_STATIC_BIN` names the binary, if it is not the installed one.
"""

import argparse
import csv
import json
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")
RUNS = 3
SEARCHES: dict[str, dict[str, Any]] = {
    "beam 10": {"beam": 10},
    "beam 50": {"beam": 50},
    "default": {},
    "exact": {"search": "exact"},
}

Json = dict[str, Any]


def retrieve(model: list[str], queries: list[Json]) -> tuple[list[Json], float]:
    """The answers, and the seconds that they took once the model was loaded."""
    command = [BINARY, "retrieve", *model]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, encoding="utf-8") as process:
        assert process.stdin and process.stdout
        print(json.dumps({"text": "warm up"}), file=process.stdin, flush=True)
        process.stdout.readline()
        start = time.perf_counter()
        lines = process.communicate("".join(json.dumps(query) + "\n" for query in queries))[0]
        return [json.loads(line) for line in lines.splitlines()], time.perf_counter() - start


def evaluate(model: list[str], pairs: Path, fields: Json) -> Json:
    flags = [f"--{name}={value}" for name, value in fields.items()]
    command = [BINARY, "eval", *model, "--pairs", str(pairs), "--json", *flags]
    report: Json = json.loads(subprocess.check_output(command))
    wanted = ["recall@10", "rows_per_query", "calls_per_query", "proven_share"]
    return {name: round(report[name], 3) for name in wanted}


def share_found(answers: list[Json], best: list[Json]) -> float:
    found = 0
    for answer, truth in zip(answers, best, strict=True):
        items = {hit["item"] for hit in answer["hits"]}
        found += sum(hit["item"] in items for hit in truth["hits"])
    return found / sum(len(truth["hits"]) for truth in best)


def measure(model: list[str], questions: list[str], pairs: Path) -> list[Json]:
    answers: dict[str, list[Json]] = {}
    rates: dict[str, list[float]] = {name: [] for name in SEARCHES}
    for _ in range(RUNS):
        for name, fields in SEARCHES.items():
            answers[name], seconds = retrieve(model, [{"text": q, **fields} for q in questions])
            rates[name].append(round(len(questions) / seconds, 2))
    return [
        {
            "search": name,
            "queries_per_s": statistics.median(rates[name]),
            "runs": rates[name],
            "exact_hits_found": round(share_found(answers[name], answers["exact"]), 3),
            **evaluate(model, pairs, fields),
        }
        for name, fields in SEARCHES.items()
    ]


def plot(results: list[Json], title: str, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for result in results:
        point = (result["queries_per_s"], result["recall@10"])
        label = f"{result['search']}: {result['exact_hits_found']:.0%} of the true top 10"
        axes.scatter(*point, color="#d55e00" if result["search"] == "exact" else "#0072b2")
        # The default's point may lie beside that of the exact search.
        offset = (-8, 9) if result["search"] == "exact" else (8, -4)
        axes.annotate(label, point, xytext=offset, textcoords="offset points", fontsize=9)
    axes.set_xlim(0, 1.75 * max(result["queries_per_s"] for result in results))
    axes.set_ylim(0, 1.25 * max(result["recall@10"] for result in results))
    axes.set(xlabel="queries a second", ylabel="Recall@10", title=title)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("titles", type=Path)
    parser.add_argument("questions", type=Path)
    parser.add_argument("--model", default="google/flan-t5-small")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()

    with args.questions.open(encoding="utf-8", newline="") as file:
        rows = csv.reader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        tests = [row for row in rows if row[0] == "test"][: args.count]
    with tempfile.TemporaryDirectory() as folder:
        index, pairs = Path(folder, "titles.bsi"), Path(folder, "pairs.jsonl")
        build = [BINARY, "build", args.titles, "--tokenizer", args.model, "-o", index]
        subprocess.run(build, check=True)
        lines = [json.dumps({"query": question, "item": title}) for _, question, title in tests]
        pairs.write_text("\n".join(lines), encoding="utf-8")
        model = ["--model", args.model, "--index", str(index)]
        results = measure(model, [question for _, question, _ in tests], pairs)
    for result in results:
        print(json.dumps(result))
    if args.plot:
        plot(results, f"{args.model}, {len(tests)} questions", args.plot)


if __name__ == "__main__":
    main()
