"""Swaps, overload and signals, with the real command under load from wrk."""

import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor

from harness import call, load, serve, swap_under_load, wait_for
from models import swap_models_under_load


def test_twenty_swaps_under_load(model, indexes, queries):
    swaps = swap_under_load(model, indexes, queries, clients=8)
    report = swaps.report
    assert (set(report.statuses), report.socket_errors, report.foreign_hits) == ({"200"}, 0, 0)
    assert set(report.hits_by_version) == {index.version for index in indexes}
    one_index = indexes[0].path.stat().st_size / 1e6
    assert swaps.megabytes_after - swaps.megabytes_before < 2 * one_index


def test_twenty_swaps_of_the_model_under_load(model, queries):
    swaps = swap_models_under_load([model, model.with_name("model-v4")], queries, clients=8)
    assert len(swaps.answers) == 2
    assert not swaps.answers.keys() & {"wrong", "failed"}


def test_a_file_that_is_overwritten_in_place_is_taken_only_when_whole(
    start, index_file, indexes, queries
):
    old, new, _ = indexes
    old.move_to(index_file)
    content = new.path.read_bytes()
    with start() as server, load(server.port, queries, 4, check_against=indexes) as wrk:
        with index_file.open("wb", buffering=0) as file:
            for part in (b"", content[:100], content[100:-1]):
                file.write(part)
                time.sleep(0.3)
                wait_for(lambda: server.json("/info")["problems"])
                server.wait_for_answers(10)
                assert server.version() == old.version
            file.write(content[-1:])
        wait_for(lambda: server.version() == new.version)
        server.wait_for_answers(10)
        report = wrk.stop()
        assert "keeping what is in use" in server.log.read_text()
    assert (set(report.statuses), report.socket_errors, report.foreign_hits) == ({"200"}, 0, 0)


def test_the_models_own_index_is_watched_by_default(model, catalog, tmp_path):
    copy = shutil.copytree(model, tmp_path / "model")
    with serve("serve", "--model", copy) as server:
        shutil.copyfile(catalog.path, copy / "index.bsi")
        wait_for(lambda: server.version() == catalog.version)


def test_sighup_reads_a_file_that_does_not_look_changed(server, index_file, queries):
    def bytes_read():
        with open(f"/proc/{server.process.pid}/io") as counters:
            return int(counters.readline().removeprefix("rchar:"))

    before = bytes_read()
    server.process.send_signal(signal.SIGHUP)
    wait_for(lambda: bytes_read() - before >= index_file.stat().st_size)
    assert server.json("/retrieve", queries[0])["hits"]


def test_overload_gives_only_200_and_429_and_ends_with_the_load(start, queries):
    with start("--queue", "8", "--batch", "8") as server:
        with load(server.port, queries, 64, seconds=3, pause_ms=5) as wrk:
            report = wrk.wait()
        assert (set(report.statuses), report.socket_errors) == ({"200", "429"}, 0)
        wait_for(lambda: server.metric("queue_length") == 0)
        assert server.json("/retrieve", queries[:8])[7]["hits"]


def test_sigterm_drains_the_queue(start, queries):
    with start("--batch", "1", "--queue", "2000") as server, ThreadPoolExecutor() as pool:
        reply = pool.submit(server.json, "/retrieve", queries[:1] * 500)
        wait_for(lambda: server.metric("queue_length") > 0)
        server.process.terminate()
        assert [len(answer["hits"]) for answer in reply.result()] == [5] * 500
        assert server.process.wait(timeout=60) == 0


def test_without_a_token_in_the_environment_the_admin_routes_are_off(start):
    with start(token=None) as server:
        assert call(server.port, "/admin/reload", {})[0] == 403
