"""Times `retrieve` and `serve` on a GPU, with random weights in the shapes of real models.

    pip install matplotlib torch transformers
    python benches/serve/gpu.py time FOLDER 1.7b --device cuda --precision bf16
    python benches/serve/gpu.py time FOLDER t5 --titles TITLES.txt --questions QUESTIONS.tsv ...
    python benches/serve/gpu.py plot docs/benchmarks/gpu.json

A model is made in FOLDER once. Flags that are not listed go to the binary, which `$BURN_STATIC_BIN`
names if it is not the installed one. The files are those of `benches/checkpoint.py`. A decoder's
prompts never repeat, so its prefix cache does not help. Each line of JSON has three runs.
"""

import argparse
import csv
import http.client
import json
import random
import statistics
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from harness import BINARY, HEADERS, HOST, run, serve

RUNS, SECONDS, CLIENTS, ITEMS = 3, 1.0, 64, 100_000
WORDS = [f"w{number}" for number in range(151_665)]


@dataclass
class Decoder:
    config: dict[str, Any]
    # In each of an ID's three levels.
    codes: int
    tokens: int
    beam: int
    batch: int


def qwen(kind: str, *sizes: int) -> dict[str, Any]:
    names = ["num_hidden_layers", "hidden_size", "intermediate_size"]
    names += ["num_attention_heads", "num_key_value_heads", "head_dim"]
    return {"model_type": kind, "tie_word_embeddings": True, **dict(zip(names, sizes, strict=True))}


DECODERS = {
    "0.5b": Decoder(qwen("qwen2", 24, 896, 4864, 14, 2, 64), 256, tokens=120, beam=50, batch=32),
    "1.7b": Decoder(qwen("qwen3", 28, 2048, 6144, 16, 8, 128), 8192, 1000, beam=256, batch=8),
}


def make_decoder(decoder: Decoder, folder: Path) -> None:
    import torch
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

    levels = [[f"<{level}_{code}>" for code in range(decoder.codes)] for level in "abc"]
    words = Tokenizer(models.WordLevel({word: at for at, word in enumerate(WORDS)}, WORDS[0]))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    words.add_tokens([tag for tags in levels for tag in tags])
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder)
    config = AutoConfig.for_model(**decoder.config, vocab_size=words.get_vocab_size())
    with torch.device("cuda" if torch.cuda.is_available() else "cpu"):
        AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).save_pretrained(folder)
    rng, items = random.Random(0), folder / "items.json"
    items.write_text(json.dumps({n: "".join(map(rng.choice, levels)) for n in range(ITEMS)}))
    run("build", items, "--tokenizer", folder, "--id-template", "{id}", "-o", folder / "index.bsi")


def make_t5(name: str, titles: Path, folder: Path) -> None:
    from transformers import AutoConfig, AutoModelForSeq2SeqLM, AutoTokenizer

    AutoTokenizer.from_pretrained(name).save_pretrained(folder)
    AutoModelForSeq2SeqLM.from_config(AutoConfig.from_pretrained(name)).save_pretrained(folder)
    run("build", titles, "--tokenizer", folder, "-o", folder / "index.bsi")


@dataclass
class Queries:
    """Without `texts`, each has so many random `tokens`."""

    fields: dict[str, Any]
    batch: int
    texts: list[str] | None = None
    tokens: int = 0

    def draw(self) -> bytes:
        words = random.choices(WORDS[:1000], k=self.tokens)
        text = random.choice(self.texts) if self.texts else " ".join(words)
        return json.dumps({"text": text, **self.fields}).encode() + b"\n"


def ask(process: subprocess.Popen[bytes], queries: Queries, count: int) -> float:
    """The seconds until `count` queries that are sent at once have their answers."""
    requests, responses = process.stdin, process.stdout
    assert requests and responses
    lines = b"".join(queries.draw() for _ in range(count))
    start = time.perf_counter()
    # A pipe holds only so much, in either direction.
    threading.Thread(target=lambda: (requests.write(lines), requests.flush())).start()
    answers = [responses.readline() for _ in range(count)]
    seconds = time.perf_counter() - start
    if not all(json.loads(answer).get("hits") for answer in answers):
        raise RuntimeError(answers)
    return seconds


def median(measure: Callable[[], float]) -> float:
    times: list[float] = []
    while len(times) < 3 or sum(times) < SECONDS:
        times.append(measure())
    return statistics.median(times)


def time_retrieve(flags: list[str], queries: Queries) -> dict[str, list[float]]:
    start, pipe = time.perf_counter(), subprocess.PIPE
    with subprocess.Popen([BINARY, "retrieve", *flags], stdin=pipe, stdout=pipe) as process:
        ask(process, queries, 1)
        first = time.perf_counter() - start
        alone, batch = (partial(ask, process, queries, count) for count in (1, queries.batch))
        return {
            "first_answer_s": [first],
            "alone_ms": [1000 * median(alone) for _ in range(RUNS)],
            "retrieve_per_s": [queries.batch / median(batch) for _ in range(RUNS)],
        }


def client(port: int, queries: Queries, start: float) -> list[int]:
    """The answers in each run. The runs follow each other from `start` on."""
    connection, counts = http.client.HTTPConnection(HOST, port), [0] * RUNS
    while True:
        connection.request("POST", "/retrieve", queries.draw(), HEADERS)
        response = connection.getresponse()
        body, number = response.read(), int((time.time() - start) // (2 * SECONDS))
        if response.status != 200:
            raise RuntimeError(body)
        if number >= RUNS:
            return counts
        if number >= 0:
            counts[number] += 1


def time_serve(flags: list[str], queries: Queries) -> list[float]:
    with serve("serve", *flags) as server, ProcessPoolExecutor(CLIENTS) as pool:
        start = time.time() + 2
        clients = [pool.submit(client, server.port, queries, start) for _ in range(CLIENTS)]
        runs = zip(*(each.result() for each in clients), strict=True)
        return [sum(counts) / (2 * SECONDS) for counts in runs]


def measure(args: argparse.Namespace, flags: list[str]) -> None:
    folder = args.folder / args.model
    if decoder := DECODERS.get(args.model):
        make = partial(make_decoder, decoder)
        beam = {"beam": decoder.beam, "top_k": decoder.beam}
        cases = [Queries(beam, decoder.batch, tokens=decoder.tokens)]
    else:
        make = partial(make_t5, args.t5, args.titles)
        with args.questions.open(newline="") as file:
            texts = [row[1] for row in csv.reader(file, delimiter="\t")][1:]
        searches: list[dict[str, Any]] = [{"beam": 10}, {"beam": 50}, {}]
        cases = [Queries(fields, CLIENTS, texts) for fields in searches]
    if not (folder / "index.bsi").exists():
        make(folder)
    for queries in cases:
        figures = time_retrieve(["--model", str(folder), *flags], queries)
        if not args.no_server:
            figures["serve_per_s"] = time_serve(["--model", str(folder), *flags], queries)
        rounded = {name: [round(it, 2) for it in runs] for name, runs in figures.items()}
        print(json.dumps({"model": args.model, **queries.fields, **rounded}), flush=True)


def plot(path: Path) -> None:
    """The file has the card's name, and for each panel the queries a second of each engine."""
    import matplotlib.pyplot as plt

    recorded = json.loads(path.read_text())
    count = len(recorded["panels"])
    page, panels = plt.subplots(1, count, figsize=(13, 2.4), sharey=True, layout="constrained")
    for axes, (title, rates) in zip(panels, recorded["panels"].items(), strict=True):
        medians = [statistics.median(runs) for runs in rates.values()]
        bars = axes.barh(list(rates), medians, color=["#0072b2", "#d55e00", "#555555"])
        axes.bar_label(bars, fmt=lambda rate: f"{rate:,.{0 if rate > 100 else 1}f}", padding=3)
        axes.set(title=title, xlabel="queries a second", xmargin=0.22)
    panels[0].invert_yaxis()
    page.suptitle(f"On one {recorded['card']}, in bf16")
    page.savefig(path.with_suffix(".png"), dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("plot").add_argument("figures", type=Path)
    timing = commands.add_parser("time")
    timing.add_argument("folder", type=Path)
    timing.add_argument("model", choices=[*DECODERS, "t5"])
    timing.add_argument(
        "--t5", default="google/flan-t5-small", help="gives its shape and tokenizer"
    )
    timing.add_argument("--titles", type=Path)
    timing.add_argument("--questions", type=Path)
    timing.add_argument("--no-server", action="store_true")
    args, flags = parser.parse_known_args()
    if args.command == "plot":
        plot(args.figures)
    else:
        measure(args, flags)


if __name__ == "__main__":
    main()
