"""The examples, and the manual's shell blocks. `.ci/manual` builds what they need."""

import os
import re
import shutil
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import stand_ins
from pages import PAGES, ROOT, blocks

BINARY = Path(os.environ["BURN_STATIC_BIN"])
EXAMPLES = BINARY.parent / "examples"
# The pages that make the folder themselves.
FRESH = {"training.md": "model", "fine-tuning.md": "tuned"}


def commands(page):
    return [
        code for above, code in blocks(page, "sh") if not above.startswith("<!-- not run here:")
    ]


def adapted(code, port):
    """With the built programs, a free port and less work."""
    code = code.replace("127.0.0.1:8080", f"127.0.0.1:{port}").replace("curl ", "curl --fail ")
    code = code.replace("burn-static serve", f"burn-static serve --port {port}")
    code = code.replace("--example tutorial", f"--example tutorial 10 127.0.0.1:{port}")
    code = code.replace("cargo run --release --example ", f"{EXAMPLES}/")
    code = re.sub(r"--max-steps \d+", "--max-steps 2", code)
    code = re.sub(r"--items \d+", "--items 2000", code)
    lines = []
    for line in code.replace("\\\n", "").splitlines():
        is_long = line.startswith("burn-static train") and not re.search(
            "--epochs|--max-steps", line
        )
        lines.append(f"{line} --epochs 1" if is_long else line)
    return "\n".join(lines)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_open(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def stop(shell):
    with suppress(ProcessLookupError):
        os.killpg(shell.pid, signal.SIGKILL)
    shell.wait()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stand-ins")
    stand_ins.write(folder, BINARY)
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda it: it.name)
def test_the_shell_blocks_run_in_order(page, files, tmp_path, capfd):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    if page.name in FRESH:
        shutil.rmtree(tmp_path / FRESH[page.name])
    variables = {**os.environ, "PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
    port = free_port()
    with ExitStack() as running:
        for code in commands(page):
            serves = "burn-static serve" in code or "--example tutorial" in code
            port = free_port() if serves else port
            shell = subprocess.Popen(
                ["bash", "-exo", "pipefail", "-c", adapted(code, port)],
                cwd=tmp_path,
                env=variables,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
            running.callback(stop, shell)
            # A server in the foreground stays for the blocks that follow, as in another terminal.
            stays = serves and "&\n" not in code
            deadline = time.monotonic() + 600
            while shell.poll() is None and not (stays and is_open(port)):
                assert time.monotonic() < deadline, code
                time.sleep(0.1)
            assert shell.poll() == (None if stays else 0), code
    # `retrieve` answers a bad query with an error, and exits with 0.
    assert '{"error"' not in capfd.readouterr().out


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("cache", "without the cache"),
        ("language_model", "Paris"),
        ("multiple_choice", ": BOTTLE"),
        ("quickstart", "Customer 2 last bought"),
        ("titles", "Paris"),
    ],
)
def test_the_example_runs(name, printed):
    assert printed in subprocess.check_output([EXAMPLES / name], cwd=ROOT, text=True)
