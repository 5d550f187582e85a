"""Trains TIGER, measures it on each user's last item, and plots the run.

    pip install matplotlib
    python benches/tiger.py Beauty.index.json Beauty.inter.json tiger --device cuda --precision bf16

Flags that it does not know go to `train`. It prints the minutes that `train` took and the report of
`eval`, and draws the folder's `history.csv` in `history.png` there. A run that is in the folder is
resumed, and then only the rest is timed. `$BURN_STATIC_BIN` names the binary.
"""

import argparse
import csv
import os
import subprocess
import time
from pathlib import Path

import matplotlib.pyplot as plt

BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")


def plot(folder: Path) -> None:
    with (folder / "history.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    epochs = [int(row["epoch"]) for row in rows]
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(epochs, [float(row["loss"]) for row in rows], marker=".")
    left.set(xlabel="epoch", title="training loss per token")
    for metric in "recall@10", "ndcg@10":
        right.plot(epochs, [float(row[metric]) for row in rows], marker=".", label=metric)
    right.set(xlabel="epoch", title="validation", ylim=(0, None))
    right.legend()
    figure.savefig(folder / "history.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("catalog")
    parser.add_argument("interactions")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--device", default="flex")
    args, flags = parser.parse_known_args()

    common = ["--interactions", args.interactions, "--device", args.device]
    start = time.perf_counter()
    train = [BINARY, "train", "--tiger", "--catalog", args.catalog, "-o", args.folder]
    subprocess.run([*train, *common, *flags], check=True)
    print(f"train took {(time.perf_counter() - start) / 60:.1f} minutes", flush=True)
    subprocess.run([BINARY, "eval", "--model", args.folder, *common], check=True)
    plot(args.folder)


if __name__ == "__main__":
    main()
