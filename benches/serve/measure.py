"""Measures `burn-static serve` with wrk, for the figures of docs/benchmarks.md. Linux only."""

import argparse
import json
import resource
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from harness import BINARY, call, editions, load, serve, swap_under_load, wait_for

Queries = list[dict[str, Any]]
SEQUENCES = Path(__file__).parents[2] / "data/online-retail/sequences.txt"


def retrieve_rate(model: Path, queries: Queries) -> float:
    """Queries a second of `burn-static retrieve` from a file, less its start."""

    def seconds(queries: Queries) -> float:
        with tempfile.TemporaryFile("w+") as file:
            file.writelines(json.dumps(query) + "\n" for query in queries)
            file.seek(0)
            start = time.monotonic()
            command = [BINARY, "retrieve", "--model", str(model)]
            subprocess.run(command, stdin=file, stdout=subprocess.DEVNULL, check=True)
            return time.monotonic() - start

    return 3 * len(queries) / (seconds(3 * queries) - seconds([]))


def throughput(model: Path, queries: Queries, flags: list[str]) -> None:
    offline = retrieve_rate(model, queries)
    print(f"retrieve: {offline:.0f} queries/s")
    with serve("serve", "--model", model, *flags) as server:
        for clients, seconds in [(1, 3), (64, 8)]:
            with load(server.port, queries, clients, seconds) as wrk:
                report = wrk.wait()
            rate = report.statuses["200"] / report.seconds
            print(f"{clients} clients: {rate:.0f} queries/s ({rate / offline:.0%}), {report}")

        # 320 clients fill the queue and a batch. The others ask once a pause, which aims at five
        # times the rate because a refusal takes time too.
        clients, before = 1024, server.megabytes()
        pause_ms = max(1, int(1000 * (clients - 320) / (5 * rate)))
        with load(server.port, queries, clients, 8, pause_ms) as wrk:
            report = wrk.wait()
        start = time.monotonic()
        wait_for(lambda: call(server.port, "/retrieve", queries[0])[0] == 200)
        recovery_ms = 1000 * (time.monotonic() - start)
        offered = sum(report.statuses.values()) / report.seconds
        print(f"overload: {offered:.0f} requests/s ({offered / rate:.1f} times), {report}")
        print(f"  {before:.0f} MB before, {server.megabytes('VmHWM'):.0f} MB at most")
        print(f"  the next answer came after {recovery_ms:.1f} ms")


def swaps(model: Path, queries: Queries) -> None:
    with tempfile.TemporaryDirectory() as folder:
        indexes = editions(model, Path(folder), new_items=50_000)
        print(f"20 swaps of {indexes[0].path.stat().st_size / 1e6:.1f} MB:", end=" ")
        print(swap_under_load(model, indexes, queries, clients=64))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["throughput", "swaps"])
    parser.add_argument("model", type=Path, help="a model trained on data/online-retail")
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="for `serve`, under `throughput`")
    args = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    queries = [{"history": line.split()[1:][-20:]} for line in SEQUENCES.read_text().splitlines()]
    if args.what == "throughput":
        throughput(args.model, queries, args.flags)
    else:
        swaps(args.model, queries)


if __name__ == "__main__":
    main()
