"""Checks the by-ID recall and NDCG of `eval` against a count around transformers' `generate`.

    python benches/by_id.py --model DIR --catalog items.index.json --interactions inter.json

The model is a T5's folder with its index, and LETTER's prompt in `burn-static.json`: the tags of
the last 20 items. The catalogue maps each item to its tags, and the log each user to items, of
which the last is the target. It prints both sets of figures, and fails if they differ.
`$BURN_STATIC_BIN` names the binary, if it is not the installed one.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")
HISTORY = 20
BATCH = 8
TOLERANCE = 1e-9

Tokens = tuple[int, ...]
Log = dict[str, list[str | int]]


class Generator:
    """Beam search among the IDs of a catalogue."""

    def __init__(self, folder: Path, ids: Iterable[str]) -> None:
        self.tokenizer: Any = AutoTokenizer.from_pretrained(folder)
        self.model: Any = AutoModelForSeq2SeqLM.from_pretrained(folder, dtype=torch.float32).eval()
        self.ids = {tuple(self.tokenizer(text).input_ids): text for text in ids}
        self.followers: dict[Tokens, set[int]] = defaultdict(set)
        for tokens in self.ids:
            for length, token in enumerate(tokens):
                self.followers[tokens[:length]].add(token)

    def allowed(self, _query: int, decoded: torch.Tensor) -> list[int]:
        # The decoder's start token comes first. A beam that has ended or died is padded.
        prefix = tuple(decoded.tolist()[1:])
        return sorted(self.followers.get(prefix, {self.tokenizer.pad_token_id}))

    def rank(self, prompts: list[str], beam: int) -> list[list[str]]:
        """The IDs that each prompt gets, best first."""
        inputs = self.tokenizer(prompts, padding=True, return_tensors="pt")
        output = self.model.generate(
            input_ids=inputs.input_ids,
            attention_mask=inputs.attention_mask,
            max_new_tokens=max(len(tokens) for tokens in self.ids),
            prefix_allowed_tokens_fn=self.allowed,
            num_beams=beam,
            num_return_sequences=beam,
            length_penalty=0.0,
            early_stopping=True,
            do_sample=False,
        )
        found = [self.spell(row[1:]) for row in output.tolist()]
        return [found[first : first + beam] for first in range(0, len(found), beam)]

    def spell(self, tokens: list[int]) -> str:
        """An empty text stands for an ID that the catalogue lacks."""
        end = self.tokenizer.eos_token_id
        length = tokens.index(end) + 1 if end in tokens else len(tokens)
        return self.ids.get(tuple(tokens[:length]), "")


def target_ranks(folder: Path, ids: dict[str, str], log: Log, beam: int) -> list[float]:
    """The place of each user's target ID, from 1, or infinity."""
    generator = Generator(folder, set(ids.values()))
    users = [[ids[str(item)] for item in items] for items in log.values()]
    ranks: list[float] = []
    for first in range(0, len(users), BATCH):
        batch = users[first : first + BATCH]
        prompts = ["".join(user[:-1][-HISTORY:]) for user in batch]
        for user, found in zip(batch, generator.rank(prompts, beam), strict=True):
            ranks.append(found.index(user[-1]) + 1 if user[-1] in found else math.inf)
    return ranks


def metrics(ranks: list[float], cutoffs: list[int]) -> dict[str, float]:
    figures = {}
    for k in cutoffs:
        hits = [rank for rank in ranks if rank <= k]
        figures[f"recall@{k}"] = len(hits) / len(ranks)
        figures[f"ndcg@{k}"] = sum(1 / math.log2(rank + 1) for rank in hits) / len(ranks)
    return figures


def run_eval(folder: Path, log: Log, beam: int, cutoffs: list[int]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "log.json")
        file.write_text(json.dumps(log), encoding="utf-8")
        data = ["--model", str(folder), "--interactions", str(file)]
        flags = ["--beam", str(beam), "--at", ",".join(map(str, cutoffs)), "--json"]
        report: dict[str, Any] = json.loads(
            subprocess.check_output([BINARY, "eval", *data, *flags])
        )
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, required=True)
    parser.add_argument("--catalog", type=Path, required=True)
    parser.add_argument("--interactions", type=Path, required=True)
    parser.add_argument("--users", type=int, help="take only the first so many")
    parser.add_argument("--beam", type=int, default=20)
    parser.add_argument("--at", default="1,5,10,20", help="the cut-offs")
    args = parser.parse_args()

    cutoffs = [int(k) for k in args.at.split(",")]
    ids = {item: "".join(tags) for item, tags in json.loads(args.catalog.read_bytes()).items()}
    log = dict(list(json.loads(args.interactions.read_bytes()).items())[: args.users])
    report = run_eval(args.model, log, args.beam, cutoffs)
    expected = metrics(target_ranks(args.model, ids, log, args.beam), cutoffs)

    print(f"{len(log)} users, {len(ids)} items, {len(set(ids.values()))} IDs, beam {args.beam}")
    print(f"{'':12}{'generate':>14}{'eval, by ID':>14}{'eval, by item':>14}")
    for name, value in expected.items():
        print(f"{name:12}{value:14.6f}{report['by_id'][name]:14.6f}{report[name]:14.6f}")
    wrong = [name for name in expected if abs(expected[name] - report["by_id"][name]) > TOLERANCE]
    if wrong:
        sys.exit(f"eval differs from generate in {', '.join(wrong)}")


if __name__ == "__main__":
    main()
