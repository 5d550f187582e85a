"""Times `burn-static retrieve` beside CTranslate2 and transformers, in queries a second.

    pip install ctranslate2 matplotlib torch transformers
    python benches/engines.py TITLES.txt QUESTIONS.tsv --plot docs/benchmarks/engines.png

CTranslate2 takes no trie, so it runs UNCONSTRAINED, for about as many tokens as a title has. That is
not the same job: it shows what a tuned engine makes of the same weights. The other two search the
titles. The files are those of `checkpoint.py`. Loading is not timed, the engines take turns, and
each line of JSON has the rates of three runs. The plot has their medians.
"""

import argparse
import json
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import ctranslate2
import torch
from checkpoint import EXAMPLES, BurnStatic, Transformers, batches, prompts, read_rows, read_titles

RUNS = 3
TOP_K = 10
TITLE_TOKENS = 7
T5, SMOLLM = "google/flan-t5-small", "HuggingFaceTB/SmolLM2-135M-Instruct"
COLOURS = {
    "burn-static, int8": "#0072b2",
    "burn-static, f32": "#56b4e9",
    "CTranslate2, int8": "#d55e00",
    "CTranslate2, f32": "#e69f00",
    "transformers": "#555555",
}


@dataclass
class Case:
    model: str
    beam: int
    questions: int
    one_at_a_time: bool = False

    def label(self) -> str:
        manner = ", one query at a time" if self.one_at_a_time else ""
        return f"{self.model.split('/')[1]}\nbeam {self.beam}{manner}"


CASES = [Case(T5, 10, 100), Case(T5, 50, 16), Case(T5, 10, 16, True), Case(SMOLLM, 10, 16)]

Search = Callable[[list[str], int], object]


class CTranslate2:
    def __init__(self, name: str, tokenizer: Any, kind: str, folder: str) -> None:
        converter = ctranslate2.converters.TransformersConverter(name)
        converted = converter.convert(f"{folder}/{kind}", quantization=kind)
        threads = os.cpu_count()
        self.engine: Any = ctranslate2.Translator(
            converted, compute_type=kind, intra_threads=threads
        )
        self.tokenizer = tokenizer

    def search(self, questions: list[str], beam: int) -> object:
        return self.engine.translate_batch(
            [self.tokenizer(question).tokens() for question in questions],
            beam_size=beam,
            num_hypotheses=TOP_K,
            return_scores=True,
            max_batch_size=max(1, 320 // beam),
            min_decoding_length=TITLE_TOKENS,
            max_decoding_length=TITLE_TOKENS,
        )


class Engines:
    """One model, loaded in each engine."""

    def __init__(self, model: str, titles: Path, stack: ExitStack) -> None:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        self.peer = Transformers(model, read_titles(titles))
        self.ours: list[BurnStatic] = []
        self.searches: dict[str, Search] = {}
        for precision, kind in [("int8", "int8"), ("f32", "float32")]:
            own_folder = stack.enter_context(tempfile.TemporaryDirectory())
            ours = stack.enter_context(closing(BurnStatic(model, titles, own_folder, precision)))
            self.ours.append(ours)
            self.searches[f"burn-static, {precision}"] = partial(ours.search, top_k=TOP_K)
            if self.peer.has_encoder:
                theirs = CTranslate2(model, self.peer.tokenizer, kind, folder)
                self.searches[f"CTranslate2, {precision}"] = theirs.search
        self.searches["transformers"] = self.generate

    def generate(self, questions: list[str], beam: int) -> object:
        """In batches, since it copies a prompt for each beam."""
        size = max(1, (160 if self.peer.has_encoder else 40) // beam)
        return [self.peer.search(batch, beam) for batch in batches(questions, size)]

    def rates(self, case: Case, questions: list[str]) -> dict[str, list[float]]:
        runs: dict[str, list[float]] = {name: [] for name in COLOURS if name in self.searches}
        for _ in range(RUNS):
            for ours in self.ours:
                ours.restart()
                ours.search(["warm up"], 1)
            for name, search in self.searches.items():
                search(["warm up"], TOP_K)
                start = time.perf_counter()
                for batch in batches(questions, 1 if case.one_at_a_time else len(questions)):
                    search(batch, case.beam)
                runs[name].append(len(questions) / (time.perf_counter() - start))
        return {name: sorted(round(rate, 2) for rate in rates) for name, rates in runs.items()}


def draw(results: list[dict[str, list[float]]], path: Path) -> None:
    import matplotlib.pyplot as plt

    page, panels = plt.subplots(1, len(CASES), figsize=(13, 3), sharey=True, layout="constrained")
    for axes, case, rates in zip(panels, CASES, results, strict=True):
        medians = [statistics.median(runs) for runs in rates.values()]
        bars = axes.barh(list(rates), medians, color=[COLOURS[it] for it in rates])
        axes.bar_label(bars, fmt="%.3g", padding=3)
        axes.set(title=case.label(), xlabel="queries a second", xmargin=0.18)
    panels[0].invert_yaxis()
    page.suptitle(f"On {os.cpu_count()} cores. CTranslate2 runs unconstrained.")
    page.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("titles", type=Path)
    parser.add_argument("questions", type=Path)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()

    rows, results = read_rows(args.questions), []
    for model, cases in groupby(CASES, lambda case: case.model):
        with ExitStack() as stack, torch.inference_mode():
            engines = Engines(model, args.titles, stack)
            for case in cases:
                examples = 0 if engines.peer.has_encoder else EXAMPLES
                results.append(engines.rates(case, prompts(rows, case.questions, examples)))
                print(json.dumps(vars(case) | results[-1]), flush=True)
    if args.plot:
        draw(results, args.plot)


if __name__ == "__main__":
    main()
