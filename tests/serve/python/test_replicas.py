"""deploy/nginx.conf, with only its ports changed, in front of two replicas."""

import json
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import HOST, call, load, wait_for

SITE = Path(__file__).parents[3] / "deploy/nginx.conf"


@pytest.fixture
def replicas(start):
    with start() as first, start() as second:
        yield first, second


@pytest.fixture
def proxy(replicas, tmp_path):
    """The port of nginx."""
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    site = SITE.read_text()
    for shipped, actual in [(8080, port), (8081, replicas[0].port), (8082, replicas[1].port)]:
        assert site.count(f"{HOST}:{shipped}") == 1
        site = site.replace(f"{HOST}:{shipped}", f"{HOST}:{actual}")
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    folders = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    main = "daemon off; master_process off; pid nginx.pid; events {}"
    (tmp_path / "nginx.conf").write_text(f"{main} http {{ access_log off; {folders}\n{site} }}")
    command = ["nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "error.log"]
    with subprocess.Popen(command) as nginx:
        try:
            wait_for(lambda: (tmp_path / "nginx.pid").exists() or nginx.poll())
            assert nginx.poll() is None
            yield port
        finally:
            nginx.kill()


@pytest.mark.parametrize(("ending", "most_lost"), [("kill", 16), ("terminate", 0)])
def test_a_replica_that_ends_loses_only_what_it_had_taken(
    replicas, proxy, queries, ending, most_lost
):
    first, second = replicas
    with load(proxy, queries, 16) as wrk:
        first.wait_for_answers(100)
        second.wait_for_answers(100)
        getattr(first.process, ending)()
        first.process.wait(timeout=60)
        second.wait_for_answers(200)
        report = wrk.stop()
    assert report.statuses.pop("502", 0) <= most_lost
    assert (set(report.statuses), report.socket_errors) == ({"200"}, 0)


def test_a_request_that_ends_a_replica_is_not_sent_to_the_other(replicas, proxy, queries):
    for replica in replicas:
        replica.process.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as pool:
        # nginx begins with the first replica.
        reply = pool.submit(call, proxy, "/retrieve", queries[0])
        time.sleep(1)
        replicas[0].process.kill()
        replicas[1].process.send_signal(signal.SIGCONT)
        assert reply.result()[0] == 502
    assert replicas[1].answered() == 0
    assert call(proxy, "/retrieve", queries[0])[0] == 200


def test_a_swap_and_a_block_reach_both_replicas(replicas, proxy, index_file, indexes, queries):
    def best():
        return json.loads(call(proxy, "/retrieve", queries[0])[1])["hits"][0]["item"]

    indexes[0].move_to(index_file)
    wait_for(lambda: all(replica.version() == indexes[0].version for replica in replicas))
    blocked = best()
    replicas[0].json("/admin/block", {"items": [blocked]})
    wait_for(lambda: replicas[1].json("/admin/blocked")["items"] == [blocked])
    assert blocked not in [best() for _ in range(6)]
    assert all(replica.answered() > 0 for replica in replicas)


def test_the_routes_of_one_replica_are_not_passed_on(proxy):
    paths = ["/info", "/admin/blocked", "/metrics"]
    assert [call(proxy, path)[0] for path in paths] == [200, 404, 404]
