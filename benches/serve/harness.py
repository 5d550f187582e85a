"""Servers, indexes and load on loopback, for `measure.py` and the tests in `tests/serve/python`."""

import csv
import http.client
import json
import os
import random
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")
HOST = "127.0.0.1"
TOKEN = "open-sesame"
ADMIN_TOKEN = "back-door"
HEADERS = {"Authorization": f"Bearer {TOKEN}"}
ADMIN_HEADERS = {"Authorization": f"Bearer {ADMIN_TOKEN}"}
PATIENCE = 120


def run(*args: str | Path, stdin: str = "") -> str:
    """The output of a `burn-static` command."""
    return subprocess.check_output([BINARY, *args], input=stdin, text=True)


def wait_for(holds: Callable[[], object]) -> float:
    """Returns the seconds that it took."""
    start = time.monotonic()
    while not holds():
        if time.monotonic() - start > PATIENCE:
            raise TimeoutError("it never happened")
        time.sleep(0.01)
    return time.monotonic() - start


def call(port: int, path: str, body: object = None) -> tuple[int, bytes]:
    with closing(http.client.HTTPConnection(HOST, port, timeout=PATIENCE)) as connection:
        method, text = ("GET", None) if body is None else ("POST", json.dumps(body))
        connection.request(method, path, text, ADMIN_HEADERS if "/admin/" in path else HEADERS)
        response = connection.getresponse()
        return response.status, response.read()


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def json(self, path: str, body: object = None) -> Any:
        status, content = call(self.port, path, body)
        if status != 200:
            raise RuntimeError(f"{path}: {status} {content!r}")
        return json.loads(content)

    def version(self) -> str:
        return str(self.json("/info")["index_version"])

    def metric(self, series: str) -> float:
        lines = call(self.port, "/metrics")[1].decode().splitlines()
        values = dict(line.rsplit(" ", 1) for line in lines)
        return float(values.get(f"burn_static_{series}", 0))

    def answered(self) -> float:
        return self.metric('queries_total{outcome="answered"}')

    def wait_for_answers(self, count: int) -> None:
        target = self.answered() + count
        wait_for(lambda: self.answered() >= target)

    def megabytes(self, field: str = "VmRSS") -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6


@contextmanager
def serve(*args: str | Path, token: str | None = TOKEN) -> Iterator[Server]:
    """Runs a command that serves, on a free port."""
    tokens = {"BURN_STATIC_TOKEN": token or "", "BURN_STATIC_ADMIN_TOKEN": ADMIN_TOKEN}
    env = {k: v for k, v in os.environ.items() if k not in (*tokens, "RUST_LOG")}
    if token is not None:
        env |= tokens
    with tempfile.NamedTemporaryFile() as file:
        log = Path(file.name)
        process = subprocess.Popen([BINARY, *args, "--port", "0"], stderr=file, env=env)
        try:
            wait_for(lambda: re.search("listening on .*\n", log.read_text()) or process.poll())
            address = re.search(rf"listening on http://{HOST}:(\d+)", log.read_text())
            if address is None:
                raise RuntimeError(log.read_text())
            yield Server(process, int(address[1]), log)
        finally:
            process.kill()
            process.wait()


def items_of(index: Path) -> dict[str, str]:
    """Each item's name and ID."""
    return dict(line.split("\t") for line in run("list", index).splitlines())


@dataclass
class Edition:
    """An index file."""

    path: Path
    version: str
    names: list[str]

    @staticmethod
    def build(path: Path, rows: list[tuple[str, str, str, float]]) -> "Edition":
        catalog = path.with_suffix(".csv")
        with catalog.open("w", newline="") as file:
            csv.writer(file).writerows([("item_id", "semantic_id", "title", "price"), *rows])
        run("build", catalog, "-o", path)
        # The version is the checksum with which the file ends.
        return Edition(path, path.read_bytes()[-4:][::-1].hex(), [row[0] for row in rows])

    def move_to(self, target: Path) -> None:
        Path(shutil.copyfile(self.path, target.with_suffix(".new"))).replace(target)


def editions(model: Path, folder: Path, new_items: int) -> list[Edition]:
    """Three indexes, each with its own third of the model's items and its own new ones."""
    items, rng = list(items_of(model / "index.bsi").items()), random.Random(0)
    levels = list(zip(*(codes.split() for _, codes in items), strict=True))
    result = []
    for number in range(3):
        new = [(f"new-{number}-{n}", " ".join(map(rng.choice, levels))) for n in range(new_items)]
        rows = [(name, codes, name.ljust(200, "."), 1.0) for name, codes in items[number::3] + new]
        result.append(Edition.build(folder / f"edition-{number}.bsi", rows))
    return result


@dataclass
class Report:
    seconds: float
    statuses: dict[str, int]
    socket_errors: int
    hits_by_version: dict[str, int]
    foreign_hits: int
    median_ms: float
    p99_ms: float


@dataclass
class Load:
    """A run of wrk."""

    process: subprocess.Popen[str]

    def wait(self) -> Report:
        return Report(**json.loads(self.process.communicate()[0].splitlines()[-1]))

    def stop(self) -> Report:
        if self.process.poll() is not None:
            raise RuntimeError("the load ended early")
        self.process.send_signal(signal.SIGINT)
        return self.wait()


@contextmanager
def load(
    port: int,
    queries: list[dict[str, Any]],
    clients: int,
    seconds: int = PATIENCE,
    pause_ms: int = 0,
    check_against: list[Edition] | None = None,
) -> Iterator[Load]:
    with tempfile.TemporaryDirectory() as folder:
        bodies, items = Path(folder, "queries"), Path(folder, "items")
        bodies.write_text("".join(json.dumps(query) + "\n" for query in queries))
        command = ["wrk", "-t1", f"-c{clients}", f"-d{seconds}", f"--timeout={PATIENCE}"]
        command += ["-H", f"Authorization: Bearer {TOKEN}"]
        command += ["-s", str(Path(__file__).with_name("load.lua")), f"http://{HOST}:{port}"]
        command += ["--", str(bodies), str(pause_ms)]
        if check_against:
            items.write_text("".join(f"{e.version}\t{n}\n" for e in check_against for n in e.names))
            command.append(str(items))
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                yield Load(process)
            finally:
                process.kill()


@dataclass
class Swaps:
    report: Report
    slowest_seconds: float
    megabytes_before: float
    megabytes_after: float


def swap_under_load(
    model: Path, indexes: list[Edition], queries: list[dict[str, Any]], clients: int
) -> Swaps:
    """Replaces the index 20 times, and waits for answers from each."""
    file = indexes[0].path.with_name("live.bsi")
    indexes[0].move_to(file)
    with (
        serve("serve", "--model", model, "--index", file) as server,
        load(server.port, queries, clients, check_against=indexes) as wrk,
    ):

        def swap(edition: Edition) -> float:
            edition.move_to(file)
            seconds = wait_for(lambda: server.version() == edition.version)
            server.wait_for_answers(3 * clients)
            return seconds

        server.wait_for_answers(20 * clients)
        before = server.megabytes()
        slowest = max(swap(indexes[number % len(indexes)]) for number in range(1, 21))
        after = server.megabytes()
        return Swaps(wrk.stop(), slowest, before, after)
