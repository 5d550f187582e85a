"""Run the comparison over every sweep, and write its figures as JSON and as plots.

Needs matplotlib. `docs/benchmarks.md` explains the methods and the figures.
"""

import argparse
import json
import os
import platform
import re
import subprocess
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

ROOT = Path(__file__).resolve().parent.parent
SWEEPS = ["items", "vocab", "branch", "beam", "batch"]
# Inexact methods are dashed.
STYLES = {
    "fused": ("#0072b2", "-"),
    "portable": ("#56b4e9", "-"),
    "pointer trie": ("#d55e00", "-"),
    "binary search": ("#e69f00", "-"),
    "binary search, top 50": ("#cc79a7", "--"),
    "hashed bitmap": ("#009e73", "--"),
    "no constraint": ("#555555", ":"),
}
EXACT_BASELINES = ["pointer trie", "binary search"]

Line = dict[str, Any]


def measure() -> list[Line]:
    command = ["cargo", "bench", "--bench", "compare"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True)
    return [json.loads(line) for line in output.stdout.splitlines()]


def processor() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.processor()}, {os.cpu_count()} cores"


def panel(axes: Axes, lines: list[Line], sweep: str, skewed: bool, figure: str) -> None:
    for method, (colour, dashes) in STYLES.items():
        points = [
            (line[sweep], line["figures"][figure])
            for line in lines
            if (line["sweep"], line["skewed"], line["method"]) == (sweep, skewed, method)
            and line["figures"][figure] > 0
        ]
        if points:
            x, y = zip(*points, strict=True)
            axes.loglog(x, y, dashes, color=colour, marker="o", markersize=3, label=method)
    axes.set_xlabel(f"{sweep} ({'skewed' if skewed else 'uniform'} IDs)")
    axes.grid(alpha=0.3)


def draw(lines: list[Line], columns: list[tuple[str, str]], title: str, path: Path) -> None:
    """A row of panels for each kind of IDs, and a column for each sweep and figure."""
    page, grid = plt.subplots(2, len(columns), figsize=(15, 6.5), layout="constrained")
    for row, skewed in zip(grid, [False, True], strict=True):
        for axes, (sweep, figure) in zip(row, columns, strict=True):
            panel(axes, lines, sweep, skewed, figure)
            axes.set_ylabel(figure)
    legend = grid[0][0].get_legend_handles_labels()
    page.legend(*legend, loc="outside lower center", ncols=len(STYLES))
    page.suptitle(title)
    page.savefig(path, dpi=80)


def report_leads(lines: list[Line]) -> None:
    """Print the best exact baseline's time over the fused path's, at each point."""
    points: dict[str, dict[str, float]] = {}
    for line in lines:
        name = f"{line['sweep']} {line[line['sweep']]}, {'skewed' if line['skewed'] else 'uniform'}"
        points.setdefault(name, {})[line["method"]] = line["figures"]["step_ms"]
    for name, times in points.items():
        rival = min(
            (method for method in EXACT_BASELINES if method in times), key=times.__getitem__
        )
        print(f"{name:26} {times[rival] / times['fused']:6.2f} x  ({rival})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "benchmarks")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)

    lines, machine = measure(), processor()
    rows = ",\n".join(json.dumps(line) for line in lines)
    text = f'{{"processor": {json.dumps(machine)}, "results": [\n{rows}\n]}}\n'
    (folder / "sweeps.json").write_text(text)
    steps = [(sweep, "step_ms") for sweep in SWEEPS]
    draw(lines, steps, f"Time per step on {machine}", folder / "step.png")
    costs = [(sweep, figure) for sweep in ["items", "vocab"] for figure in ["build_s", "bytes"]]
    draw(lines, costs, f"Build time and memory on {machine}", folder / "build.png")
    report_leads(lines)


if __name__ == "__main__":
    main()
