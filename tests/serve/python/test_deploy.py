"""deploy/kubernetes.yaml against Kubernetes' schema, and its commands on a tiny made-up shop."""

import json
import os
import re
import shutil
import signal
import subprocess
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest
import yaml
from harness import BINARY, HOST, PATIENCE, run, serve, wait_for
from kubernetes_validate.utils import ValidationError, validate

DEPLOY = Path(__file__).parents[3] / "deploy"
KUBERNETES_VERSIONS = ["1.30", "1.37"]
DOCUMENTS = list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
CLAIM, DEPLOYMENT, SERVICE, CRON_JOB = DOCUMENTS
SERVER_POD = DEPLOYMENT["spec"]["template"]
JOB_POD = CRON_JOB["spec"]["jobTemplate"]["spec"]["template"]
[SERVER] = SERVER_POD["spec"]["containers"]
[JOB] = JOB_POD["spec"]["containers"]
JOB_ENV = {variable["name"]: variable["value"] for variable in JOB["env"]}
# All that the job finds on its PATH beside the binary: sh and some of coreutils.
TOOLS = ["sh", "cat", "date", "head", "ln", "mkdir", "mv", "readlink", "rm", "sha256sum", "wc"]
# The real binary, for a run as short or as long as a test needs, and with a hook.
WRAPPER = """#!/bin/sh
"$REAL" "$@" --epochs "${EPOCHS:-1}" && eval "$AFTER_TRAINING"
"""
ITEMS = USERS = 24
CURRENT, LOG = Path("current"), Path("purchases.csv")


@pytest.mark.parametrize("version", KUBERNETES_VERSIONS)
@pytest.mark.parametrize("document", DOCUMENTS, ids=lambda document: document["kind"])
def test_the_schema_accepts(document, version):
    assert validate(document, version, strict=True) == version


@pytest.mark.parametrize("version", KUBERNETES_VERSIONS)
@pytest.mark.parametrize(
    ("document", "field"),
    [
        (CLAIM, "accessModes"),
        (DEPLOYMENT, "readinessProbe"),
        (SERVICE, "targetPort"),
        (CRON_JOB, "readOnlyRootFilesystem"),
    ],
)
def test_the_schema_refuses_a_misspelt_field(document, field, version):
    misspelt = json.loads(json.dumps(document).replace(field, field[:-1]))
    with pytest.raises(ValidationError, match=f"'{field[:-1]}' was unexpected"):
        validate(misspelt, version, strict=True)


def test_the_documents_fit_together():
    labels = SERVER_POD["metadata"]["labels"]
    assert SERVICE["spec"]["selector"] == DEPLOYMENT["spec"]["selector"]["matchLabels"] == labels
    assert not labels.items() <= JOB_POD["metadata"]["labels"].items()
    assert SERVICE["spec"]["ports"][0]["targetPort"] == SERVER["ports"][0]["name"]
    assert JOB["image"] == SERVER["image"]
    for pod, container in [(SERVER_POD, SERVER), (JOB_POD, JOB)]:
        [volume], [mount] = pod["spec"]["volumes"], container["volumeMounts"]
        assert volume["persistentVolumeClaim"]["claimName"] == CLAIM["metadata"]["name"]
        assert mount == {"name": volume["name"], "mountPath": container["workingDir"]}
    # Kubernetes would rewrite these before the shell sees them.
    assert not re.search(r"\$\$|\$\(\w+\)", JOB["args"][0])


def test_kserve_has_a_valid_container_with_the_same_two_tokens():
    """The rest of an InferenceService is not in Kubernetes' own schema."""
    service = yaml.safe_load((DEPLOY / "kserve.yaml").read_text())
    [container] = service["spec"]["predictor"]["containers"]
    pod = {"apiVersion": "v1", "kind": "Pod", "spec": {"containers": [container]}}
    validate(pod, KUBERNETES_VERSIONS[-1], strict=True)
    keys = {it["name"]: it["valueFrom"]["secretKeyRef"]["key"] for it in SERVER["env"]}
    assert keys == {"BURN_STATIC_TOKEN": "token", "BURN_STATIC_ADMIN_TOKEN": "admin-token"}
    assert all(variable in container["env"] for variable in SERVER["env"])


class Shop:
    """The volume, which is the working directory, and the job's container."""

    def __init__(self, tools):
        self.tools, self.days = tools, 0
        for tool in TOOLS:
            (tools / tool).symlink_to(shutil.which(tool))
        (tools / "burn-static").write_text(WRAPPER)
        (tools / "burn-static").chmod(0o755)
        rows = "".join(f"p{n},{n // 6} {n % 6},5\n" for n in range(ITEMS))
        Path("items.csv").write_text("item_id,semantic_id,stock\n" + rows)
        run("build", "items.csv", "-o", "index.bsi")
        LOG.write_text("user_id,item_id,date\n")
        for _ in range(5):
            self.sell()

    def sell(self):
        """Another day, on which each user buys an item."""
        self.days += 1
        for user in range(USERS):
            append(f"u{user},p{(user + self.days) % ITEMS},2024-01-{self.days:02}\n")

    def start_job(self, **variables):
        env = JOB_ENV | {"PATH": str(self.tools), "REAL": shutil.which(BINARY)} | variables
        env["FIRST_RUN_FLAGS"] += " --width 8 --history 4"
        return subprocess.Popen(JOB["command"] + JOB["args"], env=env, start_new_session=True)

    def job(self, **variables):
        """Its exit status."""
        return self.start_job(**variables).wait(PATIENCE)

    def night(self):
        """Sells for a day and retrains. Returns the new folder."""
        before = folders()
        self.sell()
        assert self.job() == 0
        assert CURRENT.readlink() not in before
        assert not unfinished()
        return CURRENT.readlink()


@pytest.fixture
def shop(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Shop(tmp_path_factory.mktemp("tools"))


def append(text):
    with LOG.open("a") as log:
        log.write(text)


def folders():
    return set(Path("models").glob("[!.]*"))


def unfinished():
    return list(Path("models").glob(".unfinished-*"))


def settings(folder):
    return json.loads((folder / "model.json").read_text())


def point_at(folder):
    Path("next").symlink_to(folder)
    Path("next").replace(CURRENT)


def test_the_first_run_starts_from_nothing_and_the_next_goes_on(shop):
    first, second = shop.night(), shop.night()
    assert folders() == {first, second}
    assert settings(first)["training"]["from"] is None
    assert settings(second)["training"]["from"] is not None
    assert settings(second)["fit_on"] == "all"


def test_without_new_purchases_nothing_changes_and_a_rollback_holds(shop):
    first, second = shop.night(), shop.night()
    for folder in [second, first]:
        point_at(folder)
        assert shop.job() == 0
        assert (CURRENT.readlink(), folders(), unfinished()) == (folder, {first, second}, [])


def test_half_a_line_waits_for_the_next_run(shop):
    first = shop.night()
    append("u0,p1,2024-0")
    assert shop.job() == 0
    assert CURRENT.readlink() == first
    append("1-07\n")
    assert shop.job() == 0
    assert CURRENT.readlink() != first


@pytest.mark.parametrize(
    ("file", "content"),
    [("purchases.csv", "user_id,item_id,date\n"), ("purchases.csv", None), ("index.bsi", "junk")],
)
def test_a_failed_run_leaves_the_link_and_is_made_up_for(shop, file, content):
    first = shop.night()
    shop.sell()
    Path(file).replace("good")
    if content:
        Path(file).write_text(content)
    assert shop.job() != 0
    assert (CURRENT.readlink(), folders(), unfinished()) == (first, {first}, [])
    Path("good").replace(file)
    assert shop.job() == 0
    assert CURRENT.readlink() != first


@pytest.mark.parametrize("earlier_nights", [0, 1])
def test_a_killed_run_leaves_the_link_and_the_next_clears_up(shop, earlier_nights):
    earlier = {shop.night() for _ in range(earlier_nights)}
    shop.sell()
    job = shop.start_job(EPOCHS="100000")
    try:
        wait_for(lambda: any(Path("models").glob(".*/model/checkpoint.*")) or job.poll())
        assert job.poll() is None
    finally:
        os.killpg(job.pid, signal.SIGKILL)
        job.wait()
    assert unfinished()
    assert folders() == earlier == {link.readlink() for link in Path().glob("current")}
    shop.night()


def test_a_rollback_during_a_run_wins(shop):
    first, second = shop.night(), shop.night()
    shop.sell()
    assert shop.job(AFTER_TRAINING=f"ln -s {first} next && mv -T next current") != 0
    assert (CURRENT.readlink(), folders()) == (first, {first, second})


def test_pruning_spares_the_newest_the_served_and_those_of_other_names(shop):
    first, keep = shop.night(), int(JOB_ENV["KEEP"])
    own = shutil.copytree(first, Path("models/2001-by-hand"))
    names = [f"models/2001-01-{day:02}T030000.000Z" for day in range(1, keep + 3)]
    old = [shutil.copytree(first, Path(name)) for name in names]
    # A rollback to the oldest, spelt in another way than the job would.
    point_at(old[0].absolute())
    second = shop.night()
    assert folders() == {own, old[0], *old[3:], first, second}
    third = shop.night()
    assert folders() == {own, *old[4:], first, second, third}


def test_the_probes_need_no_token(shop):
    shop.night()
    with serve("serve", *SERVER["args"]) as server:
        for probe in ["readinessProbe", "livenessProbe", "startupProbe"]:
            with closing(HTTPConnection(HOST, server.port, timeout=PATIENCE)) as connection:
                connection.request("GET", SERVER[probe]["httpGet"]["path"])
                assert connection.getresponse().status == 200


def change_the_catalogue(server):
    """Blocks p1, sells p2 out, removes p3 and adds an item."""
    server.json("/admin/block", {"items": ["p1"]})
    Path("stock.csv").write_text("item_id,stock\np2,0\n")
    run("update", "index.bsi", "--attributes", "stock.csv")
    Path("new.csv").write_text("item_id,semantic_id,stock\nnew,4 0,3\n")
    run("update", "index.bsi", "--add", "new.csv", "--remove", "-", stdin="p3\n")
    version = json.loads(run("inspect", "index.bsi", "--json"))["version"]
    wait_for(lambda: server.version() == version)


def answer_with_the_changes(server):
    answer = server.json("/retrieve", {"history": ["p0"], "top_k": 50, "where": "stock > 0"})
    expected = {"new", "p0", *(f"p{n}" for n in range(4, ITEMS))}
    assert {hit["item"] for hit in answer["hits"]} == expected
    return answer


def test_changes_to_the_catalogue_hold_for_a_new_replica_of_a_new_model(shop):
    shop.night()
    with serve("serve", *SERVER["args"]) as server:
        change_the_catalogue(server)
        before = answer_with_the_changes(server)
    shop.night()
    with serve("serve", *SERVER["args"]) as server:
        assert answer_with_the_changes(server)["hits"] != before["hits"]


def test_a_running_server_follows_the_link_and_keeps_the_changes(shop):
    first = shop.night()
    with serve("serve", *SERVER["args"]) as server:
        change_the_catalogue(server)
        before = answer_with_the_changes(server)

        shop.night()
        wait_for(lambda: server.json("/info")["model_version"] != before["model_version"])
        after = answer_with_the_changes(server)
        assert after["model_version"] == server.json("/info")["model_version"]
        assert after["index_version"] == before["index_version"]
        assert after["hits"] != before["hits"]

        point_at(first)
        wait_for(lambda: server.json("/info")["model_version"] == before["model_version"])
        assert answer_with_the_changes(server)["hits"] == before["hits"]
