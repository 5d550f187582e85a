"""Times `ids --embed` beside `transformers`, and compares their embeddings.

Needs torch and transformers. The model must pool by the mean and normalise, as the default does.
"""

import argparse
import csv
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModel, AutoTokenizer

BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")
BATCH_SIZES = [32, 128]


def ours(catalog: str, model: str) -> tuple[float, np.ndarray]:
    """The whole command: it also starts, loads the model, reads the file and makes the IDs."""
    with tempfile.TemporaryDirectory() as folder:
        command = [BINARY, "ids", catalog, "--embed", model, "--text-column", "title"]
        command += ["-o", f"{folder}/items.csv", "--save-embeddings", f"{folder}/items.npy"]
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start, np.load(f"{folder}/items.npy")


def pytorch(titles: list[str], name: str, batch_size: int) -> tuple[float, np.ndarray]:
    """The embedding alone, in batches of titles that have as many tokens, to save padding."""
    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)
    vectors = np.zeros((len(titles), model.config.hidden_size), np.float32)
    start = time.perf_counter()
    tokens = tokenizer(titles, truncation=True)["input_ids"]
    order = sorted(range(len(titles)), key=lambda at: len(tokens[at]))
    for first in range(0, len(order), batch_size):
        chosen = order[first : first + batch_size]
        batch = tokenizer.pad({"input_ids": [tokens[at] for at in chosen]}, return_tensors="pt")
        with torch.inference_mode():
            sums = (model(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)
        vectors[chosen] = torch.nn.functional.normalize(sums).numpy()
    return time.perf_counter() - start, vectors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--catalog", default="data/online-retail/items.csv")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    args = parser.parse_args()
    with Path(args.catalog).open(encoding="utf-8", newline="") as file:
        titles = [row["title"] for row in csv.DictReader(file)]

    seconds: dict[str, list[float]] = {}
    error = 0.0
    for _ in range(3):
        took, got = ours(args.catalog, args.model)
        seconds.setdefault("burn-static ids", []).append(took)
        for size in BATCH_SIZES:
            took, expected = pytorch(titles, args.model, size)
            seconds.setdefault(f"PyTorch, batches of {size}", []).append(took)
            error = max(error, float(np.abs(got - expected).max()))
    for name, times in seconds.items():
        print(f"{name}: {statistics.median(times):.2f} s")
    print(f"{len(titles)} titles; the largest difference is {error:.1e}")
    if error > 1e-4:
        raise SystemExit("the embeddings differ")


if __name__ == "__main__":
    main()
