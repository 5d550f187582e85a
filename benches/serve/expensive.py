"""Measures what expensive queries do to cheap ones, for a checkpoint that reads text. Linux only.

    python benches/serve/expensive.py QUESTIONS.tsv --model MODEL --index titles.bsi

The flags after the file go to `serve`. The file is that of `benches/checkpoint.py`.
"""

import argparse
import json
import socket
import statistics
import threading
import time
from pathlib import Path
from typing import Any

from harness import HOST, Server, call, serve, wait_for

EXPENSIVE = {"beam": 1000}
CHEAP: dict[str, dict[str, Any]] = {"default": {}, "beam 10": {"beam": 10}, "beam 1": {"beam": 1}}
QUESTIONS, RUNS, STREAMS = 30, 3, 4


def milliseconds(server: Server, texts: list[str], fields: dict[str, Any]) -> list[float]:
    times = []
    for text in texts:
        start = time.perf_counter()
        server.json("/retrieve", {"text": text, **fields})
        times.append(1000 * (time.perf_counter() - start))
    return times


def stream(server: Server, texts: list[str], stop: threading.Event, statuses: list[int]) -> None:
    while not stop.is_set():
        text = texts[len(statuses) % len(texts)]
        statuses.append(call(server.port, "/retrieve", {"text": text, **EXPENSIVE})[0])


def compare(server: Server, texts: list[str]) -> None:
    alone = {name: milliseconds(server, texts, fields) for name, fields in CHEAP.items()}
    stop = threading.Event()
    statuses: list[int] = []
    arguments = (server, texts, stop, statuses)
    streams = [threading.Thread(target=stream, args=arguments) for _ in range(STREAMS)]
    for thread in streams:
        thread.start()
    time.sleep(1)
    for name, fields in CHEAP.items():
        beside = milliseconds(server, texts, fields)
        before, after = statistics.median(alone[name]), statistics.median(beside)
        worst = max(slow / fast for slow, fast in zip(beside, alone[name], strict=True))
        print(
            f"{name}: {before:.0f} ms alone, {after:.0f} ms beside them, at worst {worst:.1f} times"
        )
    stop.set()
    for thread in streams:
        thread.join()
    print(f"  {statuses.count(200)} of {len(statuses)} expensive queries were answered")


def abandon(server: Server, texts: list[str]) -> None:
    body = json.dumps([{"text": texts[0], **EXPENSIVE}] * 64)
    head = f"POST /retrieve HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    with socket.create_connection((HOST, server.port)) as client:
        client.sendall((head + body).encode())
        wait_for(lambda: server.metric("running_queries"))
        time.sleep(0.3)
    seconds = wait_for(lambda: server.metric("running_queries") == 0)
    print(f"64 abandoned queries ended {1000 * seconds:.0f} ms after the hang-up")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("questions", type=Path)
    parser.add_argument("flags", nargs=argparse.REMAINDER)
    args = parser.parse_args()
    rows = [line.split("\t") for line in args.questions.read_text(encoding="utf-8").splitlines()]
    texts = [row[1] for row in rows if row[0] == "test"][:QUESTIONS]
    with serve("serve", *args.flags, token=None) as server:
        server.json("/retrieve", {"text": "warm up"})
        for _ in range(RUNS):
            compare(server, texts)
            abandon(server, texts)


if __name__ == "__main__":
    main()
