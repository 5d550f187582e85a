"""Compares `burn-static retrieve` with constrained `generate` in transformers, on one T5.

    pip install torch transformers
    python benches/t5.py quality TITLES.txt QUESTIONS.tsv --model google/flan-t5-small
    python benches/t5.py speed TITLES.txt QUESTIONS.tsv --beam 10 --batches 1,4,16

TITLES.txt has a title on each line. QUESTIONS.tsv has the columns `split` and `question`, and the
first questions of the split `test` are used. Each result is a line of JSON. `$BURN_STATIC_BIN`
names the binary, if it is not the installed one.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from transformers import AutoTokenizer, T5ForConditionalGeneration

BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")

# Two scores of one title differ by this much from rounding alone.
TOLERANCE = 1e-3

Hits = list[dict[str, Any]]
Trie = dict[int, "Trie"]


class Transformers:
    """The usual way: a trie of dictionaries, and a callback for each beam."""

    def __init__(self, name: str, titles: list[str]) -> None:
        self.tokenizer: Any = AutoTokenizer.from_pretrained(name)
        self.model: Any = T5ForConditionalGeneration.from_pretrained(name, dtype=torch.float32)
        self.ids: list[list[int]] = self.tokenizer(titles).input_ids
        self.longest = max(map(len, self.ids))
        self.trie: Trie = {}
        for tokens in self.ids:
            node = self.trie
            for token in tokens:
                node = node.setdefault(token, {})

    def allowed(self, _query: int, prefix: torch.Tensor) -> list[int]:
        node = self.trie
        for token in prefix.tolist()[1:]:
            node = node.get(token, {})
        return list(node) or [self.tokenizer.pad_token_id]

    def search(self, questions: list[str], beam: int) -> list[list[int]]:
        """The tokens of each question's best title."""
        sequences = self.model.generate(
            **self.tokenizer(questions, padding=True, return_tensors="pt"),
            prefix_allowed_tokens_fn=self.allowed,
            num_beams=beam,
            num_return_sequences=beam,
            length_penalty=0.0,
            max_new_tokens=self.longest,
        )
        best = sequences[::beam, 1:].tolist()
        return [tokens[: tokens.index(self.tokenizer.eos_token_id) + 1] for tokens in best]

    def scores(self, question: str, ids: list[list[int]]) -> list[float]:
        """The teacher-forced log-probability of each ID, for the question alone and unpadded."""
        encoded = self.model.encoder(**self.tokenizer(question, return_tensors="pt"))[0]
        rows = [torch.tensor(tokens) for tokens in ids]
        labels = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-100)
        logits = self.model(
            encoder_outputs=(encoded.expand(len(ids), -1, -1),), labels=labels, use_cache=False
        ).logits
        # In f32, a sum over 32,000 tokens loses more than the differences that are measured here.
        chosen = logits.double().log_softmax(-1).gather(2, labels.clamp(min=0)[..., None])[..., 0]
        return list((chosen * (labels >= 0)).sum(1).tolist())


class BurnStatic:
    """One `retrieve` process, so that loading the model is not timed."""

    def __init__(self, name: str, titles: Path, folder: str) -> None:
        index = f"{folder}/titles.bsi"
        subprocess.run([BINARY, "build", titles, "--tokenizer", name, "-o", index], check=True)
        listed = subprocess.check_output([BINARY, "list", index], encoding="utf-8")
        lines = (line.rsplit("\t", 1) for line in listed.rstrip("\n").split("\n"))
        self.ids = {title: [int(token) for token in tokens.split()] for title, tokens in lines}
        self.process = subprocess.Popen(
            [BINARY, "retrieve", "--model", name, "--index", index],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="utf-8",
        )

    def search(self, questions: list[str], beam: int) -> list[Hits]:
        assert self.process.stdin and self.process.stdout
        queries = ({"text": text, "top_k": beam, "beam": beam} for text in questions)
        self.process.stdin.write("".join(json.dumps(query) + "\n" for query in queries))
        self.process.stdin.flush()
        return [json.loads(self.process.stdout.readline())["hits"] for _ in questions]


def batches(questions: list[str], size: int) -> Iterator[list[str]]:
    return (questions[start : start + size] for start in range(0, len(questions), size))


def quality(
    ours: BurnStatic, theirs: Transformers, questions: list[str], beam: int
) -> dict[str, Any]:
    worst, compared, as_good, same, done = 0.0, 0, 0, 0, 0
    for batch in batches(questions, 8):
        found, rivals = ours.search(batch, beam), theirs.search(batch, beam)
        for question, hits, best in zip(batch, found, rivals, strict=True):
            *expected, rival = theirs.scores(question, [hit["codes"] for hit in hits] + [best])
            worst = max(
                worst,
                *(abs(hit["score"] - score) for hit, score in zip(hits, expected, strict=True)),
            )
            compared += len(hits)
            as_good += expected[0] >= rival - TOLERANCE
            same += hits[0]["codes"] == best
        done += len(batch)
        print(f"{done} questions: {as_good} as good, worst error {worst:.2g}", file=sys.stderr)
    return {"hits": compared, "worst_score_error": worst, "as_good": as_good, "same_best": same}


def rate(
    search: Callable[[list[str], int], object], questions: list[str], beam: int, size: int
) -> float:
    start = time.perf_counter()
    for batch in batches(questions, size):
        search(batch, beam)
    return round(len(questions) / (time.perf_counter() - start), 2)


def speed(
    ours: BurnStatic, theirs: Transformers, questions: list[str], beam: int, sizes: list[int]
) -> dict[str, Any]:
    """Queries a second at each batch size. The two take turns, so that drift hits both."""
    searches = {"burn_static": ours.search, "transformers": theirs.search}
    rates: dict[str, dict[int, float]] = {name: {} for name in searches}
    for search in searches.values():
        search(questions[:1], 2)
    for size in sizes:
        for name, search in searches.items():
            rates[name][size] = rate(search, questions, beam, size)
    ratio = max(rates["burn_static"].values()) / max(rates["transformers"].values())
    return {**rates, "ratio": round(ratio, 2), "threads": torch.get_num_threads()}


def numbers(text: str) -> list[int]:
    return [int(number) for number in text.split(",")]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["quality", "speed"])
    parser.add_argument("titles", type=Path)
    parser.add_argument("questions", type=Path)
    parser.add_argument("--model", default="google/flan-t5-small")
    parser.add_argument("--count", type=int, default=200, help="how many questions")
    parser.add_argument("--beam", type=int, default=10)
    parser.add_argument("--batches", type=numbers, default=[1, 4, 16], help="batch sizes to time")
    args = parser.parse_args()

    titles = args.titles.read_text(encoding="utf-8").rstrip("\n").split("\n")
    with args.questions.open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        questions = [row["question"] for row in rows if row["split"] == "test"][: args.count]

    with tempfile.TemporaryDirectory() as folder, torch.inference_mode():
        ours = BurnStatic(args.model, args.titles, folder)
        with ours.process:
            theirs = Transformers(args.model, titles)
            if args.what == "quality":
                result = quality(ours, theirs, questions, args.beam)
                pairs = zip(titles, theirs.ids, strict=True)
                result["titles_tokenised_alike"] = sum(ours.ids.get(t) == ids for t, ids in pairs)
            else:
                result = speed(ours, theirs, questions, args.beam, args.batches)
    setting = {"model": args.model, "beam": args.beam, "questions": len(questions)}
    print(json.dumps(setting | result))


if __name__ == "__main__":
    main()
