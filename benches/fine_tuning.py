"""Times a step of `burn-static train` beside PyTorch, on a model with an encoder.

    pip install torch transformers
    python benches/fine_tuning.py TITLES.txt QUESTIONS.tsv --model google/flan-t5-small

The files are those of `checkpoint.py`. Both make one pass over the same examples, 32 to a step, and
train every weight in f32 with a fused AdamW and no dropout. A run of ours also loads and saves, so
the time of a short one is taken from that of a long one. The two take turns, and the result is the
median of three rounds.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import torch
from checkpoint import BINARY, read_rows
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

RUNS = 3
BATCH = 32
WARM_UP_STEPS, TIMED_STEPS = 2, 48

Pairs = list[tuple[str, str]]


def our_run(name: str, index: str, pairs: Pairs) -> float:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "pairs.jsonl")
        file.write_text("".join(json.dumps({"query": q, "item": i}) + "\n" for q, i in pairs))
        command = [BINARY, "train", "--from", name, "--catalog", index, "--pairs", str(file)]
        command += ["--epochs", "1", "--batch-size", str(BATCH), "-o", f"{folder}/tuned"]
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start


def our_step(name: str, index: str, pairs: Pairs) -> float:
    short = our_run(name, index, pairs[: WARM_UP_STEPS * BATCH])
    return (our_run(name, index, pairs) - short) / TIMED_STEPS


def pytorch_step(name: str, pairs: Pairs) -> float:
    tokenizer = AutoTokenizer.from_pretrained(name)
    # A model is loaded in the mode for evaluation, which has no dropout.
    model = AutoModelForSeq2SeqLM.from_pretrained(name, dtype=torch.float32)
    optimiser = torch.optim.AdamW(model.parameters(), lr=5e-4, weight_decay=0.0, fused=True)
    ends = []
    for first in range(0, len(pairs), BATCH):
        questions, titles = map(list, zip(*pairs[first : first + BATCH], strict=True))
        batch = tokenizer(questions, text_target=titles, padding=True, return_tensors="pt")
        batch.labels[batch.labels == tokenizer.pad_token_id] = -100
        model(**batch, use_cache=False).loss.backward()
        optimiser.step()
        optimiser.zero_grad()
        ends.append(time.perf_counter())
    return (ends[-1] - ends[WARM_UP_STEPS - 1]) / TIMED_STEPS


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("titles", type=Path)
    parser.add_argument("questions", type=Path)
    parser.add_argument("--model", default="google/flan-t5-small")
    args = parser.parse_args()

    rows = read_rows(args.questions)
    pairs = [(question, title) for split, question, title in rows if split == "train"]
    pairs = pairs[: (WARM_UP_STEPS + TIMED_STEPS) * BATCH]
    times: dict[str, list[float]] = {"burn_static_s": [], "pytorch_s": []}
    with tempfile.TemporaryDirectory() as folder:
        index = f"{folder}/titles.bsi"
        build = [BINARY, "build", args.titles, "--tokenizer", args.model, "-o", index]
        subprocess.run(build, check=True)
        for _ in range(RUNS):
            times["burn_static_s"].append(our_step(args.model, index, pairs))
            times["pytorch_s"].append(pytorch_step(args.model, pairs))
    print(json.dumps({name: round(statistics.median(each), 2) for name, each in times.items()}))


if __name__ == "__main__":
    main()
