import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
ROOT = Path(__file__).parents[2]
RETAIL = ROOT / "data/online-retail/items.csv"
RECOMMENDER = ROOT / "tests/train/fixtures/model-v2"
CHECKPOINTS = ROOT / "tests/checkpoints/data/v5"


def command(*arguments, stdin=""):
    binary = os.environ.get("BURN_STATIC_BIN", "burn-static")
    return subprocess.check_output([binary, *map(str, arguments)], input=stdin, encoding="utf-8")


def retrieve_command(queries, *flags):
    lines = command("retrieve", *flags, stdin="".join(json.dumps(it) + "\n" for it in queries))
    return [json.loads(line) for line in lines.splitlines()]


def assert_same_hits(got, expected):
    """Scores round differently from one batch to another."""
    assert [hit["item"] for hit in got] == [hit["item"] for hit in expected]
    assert [hit["codes"] for hit in got] == [hit["codes"] for hit in expected]
    for field in ("score", "log_prob"):
        scores = [hit[field] for hit in expected]
        assert [hit[field] for hit in got] == pytest.approx(scores, abs=1e-4)


def script(code, folder):
    """What `code` prints in a process of its own, where a deadlock fails only its test."""
    path = folder / "script.py"
    path.write_text(textwrap.dedent(code))
    return subprocess.check_output([sys.executable, path], cwd=folder, text=True, timeout=180)


class Table:
    """A model with state, whose logits depend on the query, the level and the last token."""

    def __init__(self, vocab, queries=3, levels=4, seed=0):
        shape = (queries, levels, vocab, vocab)
        self.logits = np.random.default_rng(seed).normal(0, 2, shape).astype(np.float32)
        self.first_steps = []

    def __call__(self, tokens, parents):
        level = tokens.shape[1]
        if level == 0:
            self.first_steps.append(parents.tolist())
        self.queries = parents if level == 0 else self.queries[parents]
        return self.logits[self.queries, level, tokens[:, -1] if level else 0]

    def log_prob(self, query, tokens, among=None):
        """In f64. With the IDs of `among`, it is relative to the tokens that they allow."""
        total = 0.0
        for level, token in enumerate(tokens):
            row = self.logits[query, level, tokens[level - 1] if level else 0].astype(np.float64)
            columns = slice(None)
            if among is not None:
                longer = (it for it in among if len(it) > level and it[:level] == tokens[:level])
                columns = list({it[level] for it in longer})
            total += row[token] - np.logaddexp.reduce(row[columns])
        return total


class OnGpu(torch.Tensor):
    """Acts like a tensor on a GPU, and counts the numbers that leave it."""

    is_cpu = False
    crossed = 0

    @staticmethod
    def of(tensor):
        """It is on a real one, if there is one."""
        return tensor.to(DEVICE).as_subclass(OnGpu)

    def numpy(self):
        raise TypeError("it is not on the CPU")

    def cpu(self):
        OnGpu.crossed += self.numel()
        return self.as_subclass(torch.Tensor).cpu()
