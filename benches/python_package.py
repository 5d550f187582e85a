"""Times the Python package beside the Rust search and beside `transformers`.

    pip install ./python[transformers]
    python benches/python_package.py search
    python benches/python_package.py processor TITLES.txt QUESTIONS.tsv
    python benches/python_package.py generate TITLES.txt QUESTIONS.tsv

The files are those of `checkpoint.py`. The two sides take turns, and each of three runs prints a line
of JSON, where a pair is milliseconds and their ratio.
`search` needs a release build of `burn-static`, or one that `$BURN_STATIC_BIN` names.
"""

import argparse
import itertools
import json
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from checkpoint import (
    BINARY,
    EXAMPLES,
    TOLERANCE,
    Transformers,
    batches,
    prompts,
    read_rows,
    read_titles,
)
from transformers import PrefixConstrainedLogitsProcessor

import burn_static
from burn_static.transformers import LogitsProcessor, generate

RUNS = 3
# As in `burn-static bench`, searches begin in turn with one of this many rows of logits.
OPENINGS = 64
SECONDS = 1.5

Figures = dict[str, Any]


def median_ms(work: Callable[[], object]) -> float:
    times, end = [], time.perf_counter() + SECONDS
    while (start := time.perf_counter()) < end:
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1e3


def search_runs() -> Iterator[Figures]:
    """The default setting of `burn-static bench`, which is that of STATIC's authors."""
    items, length, vocab, batch, beam = 1_000_000, 8, 2048, 2, 70
    index = burn_static.Index.build(np.random.default_rng(0).integers(0, vocab, (items, length)))
    openings = itertools.cycle([torch.rand(batch, vocab) * 8 - 4 for _ in range(OPENINGS)])
    later = [torch.rand(batch * beam, vocab) * 8 - 4 for _ in range(length - 1)]

    def model(tokens: Any, parents: Any) -> torch.Tensor:
        level = tokens.shape[1]
        return later[level - 1] if level else next(openings)

    def search(device: str | None = None) -> list[burn_static.Ranking]:
        return burn_static.search(model, index, batch=batch, beam=beam, device=device)

    def search_and_read() -> object:
        return [(hit.item, hit.score) for ranking in search("cpu") for hit in ranking]

    for _ in range(RUNS):
        rust = json.loads(subprocess.check_output([BINARY, "bench", "--json"]))["decode_ms"]
        times = {
            "logits_as_tensors": median_ms(search),
            "tokens_as_tensors_too": median_ms(lambda: search("cpu")),
            "and_every_hit_read": median_ms(search_and_read),
        }
        yield {"decode_ms": rust} | {name: [ms, ms / rust] for name, ms in times.items()}


class Timed:
    """A logits processor that adds up the time that another takes."""

    def __init__(self, processor: Any) -> None:
        self.processor, self.seconds = processor, 0.0

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> Any:
        start = time.perf_counter()
        masked = self.processor(input_ids, scores)
        self.seconds += time.perf_counter() - start
        return masked


def processor_runs(
    peer: Transformers, index: burn_static.Index, questions: list[str], beam: int
) -> Iterator[Figures]:
    start = 0

    def allowed(_query: int, tokens: torch.Tensor) -> list[int]:
        return peer.allowed(tokens[start:])

    options = {"num_beams": beam, "num_return_sequences": beam, "length_penalty": 0.0}
    options["max_new_tokens"] = peer.longest
    reused = LogitsProcessor(index, peer.tokenizer.eos_token_id)
    for _ in range(RUNS):
        seconds, same = dict.fromkeys(["callback", "processor", "new_processor"], 0.0), 0
        for question in questions:
            inputs = peer.tokenizer(question, return_tensors="pt")
            start = 1 if peer.has_encoder else inputs.input_ids.shape[1]
            # This is what `generate` makes of a `prefix_allowed_tokens_fn`.
            callback = PrefixConstrainedLogitsProcessor(allowed, beam)
            new = LogitsProcessor(index, peer.tokenizer.eos_token_id)
            sequences = []
            for name, timed in zip(seconds, map(Timed, [callback, reused, new]), strict=True):
                sequences.append(peer.model.generate(**inputs, **options, logits_processor=[timed]))
                seconds[name] += timed.seconds
            same += all(torch.equal(sequences[0], other) for other in sequences[1:])
        yield {"same_sequences": same} | {
            name: [own / len(questions) * 1e3, seconds["callback"] / own]
            for name, own in seconds.items()
        }


def generate_runs(
    peer: Transformers, index: burn_static.Index, questions: list[str], beam: int, size: int
) -> Iterator[Figures]:
    def search(batch: list[str], beam: int) -> list[list[int]]:
        inputs = peer.tokenizer(batch, padding=True, return_tensors="pt")
        return [hits[0].codes for hits in generate(peer.model, index, **inputs, beam=beam)]

    for _ in range(RUNS):
        rates, best = [], []
        for side in (peer.search, search):
            side(["warm up"], beam)
            start = time.perf_counter()
            best.append([hit for batch in batches(questions, size) for hit in side(batch, beam)])
            rates.append(len(questions) / (time.perf_counter() - start))
        as_good = 0
        for question, rival, own in zip(questions, *best, strict=True):
            theirs, ours = peer.scores(question, [rival, own])
            as_good += ours >= theirs - TOLERANCE
        yield {
            "as_good": as_good,
            "same_best": sum(rival == own for rival, own in zip(*best, strict=True)),
            "generate_per_s": rates[0],
            "ours_per_s": rates[1],
            "times": rates[1] / rates[0],
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["search", "processor", "generate"])
    parser.add_argument("titles", type=Path, nargs="?")
    parser.add_argument("questions", type=Path, nargs="?")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--count", type=int, default=16, help="how many questions")
    parser.add_argument("--batch", type=int, default=4, help="prompts in a call of `generate`")
    args = parser.parse_args()

    if args.what == "search":
        runs = search_runs()
    elif args.questions is None:
        parser.error(f"{args.what} needs the titles and the questions")
    else:
        peer = Transformers(args.model, read_titles(args.titles))
        index = burn_static.Index.build(args.titles, tokenizer=args.model)
        examples = 0 if peer.has_encoder else EXAMPLES
        questions = prompts(read_rows(args.questions), args.count, examples)
        if args.what == "processor":
            runs = processor_runs(peer, index, questions, beam=50)
        else:
            runs = generate_runs(peer, index, questions, beam=10, size=args.batch)
    with torch.inference_mode():
        for figures in runs:
            print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    main()
