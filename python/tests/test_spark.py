"""Against the real Spark, with two executors on this machine."""

import dataclasses
import os
import re
import signal
import sys
import time
from pathlib import Path

import pytest
from support import RECOMMENDER, RETAIL, assert_same_hits, command, retrieve_command

from burn_static import Index, QueryError, Retriever

pytestmark = pytest.mark.release

NAMES = list(Index.open(RECOMMENDER / "index.bsi"))
SCHEMA = "user int, history array<string>, top_k int, boost map<string, double>, search string"
FIELDS = ["history", "top_k", "boost", "search"]
ROWS = [
    (
        user,
        [NAMES[user % len(NAMES)], NAMES[user * 7 % len(NAMES)]],
        None if user % 2 else 4,
        {NAMES[0]: 1.5, "gone": 1.0} if user % 3 == 0 else None,
        "exact" if user % 5 == 0 else None,
    )
    for user in range(200)
]
BAD_ROWS = [(200, None, 3, None, None), (201, [None], 3, None, None), (202, NAMES, 0, None, None)]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    session = (
        SparkSession.builder.master("local-cluster[2,1,1024]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.scheduler.minRegisteredResourcesRatio", "1")
        .config("spark.sql.execution.arrow.maxRecordsPerBatch", "10")
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .getOrCreate()
    )
    yield session
    session.stop()


def retrieve(*arguments, **defaults):
    from burn_static.spark import retrieve

    return retrieve(*arguments, **defaults)


def assert_equal_to_the_command(answers, rows):
    given = [dict(zip(FIELDS, row[1:], strict=True)) for row in rows]
    queries = [{"top_k": 6} | {k: v for k, v in query.items() if v is not None} for query in given]
    lines = retrieve_command(queries, "--model", RECOMMENDER)
    answers = sorted(answers, key=lambda answer: answer.user)
    assert [tuple(answer[:5]) for answer in answers] == rows
    for answer, line in zip(answers, lines, strict=True):
        if "error" in line:
            assert answer.hits is None
            assert answer.error == line["error"].split(" at line")[0]
            continue
        assert_same_hits(answer.hits, line["hits"])
        attributes = [{k: str(v) for k, v in hit["attributes"].items()} for hit in line["hits"]]
        assert [hit.attributes for hit in answer.hits] == attributes
        assert (answer.proven, answer.index_version) == (line["proven"], line["index_version"])
        assert answer.model_version == line["model_version"]
        assert (answer.unknown_items, answer.error) == (line.get("unknown_items", []), None)


def with_log(retriever, log):
    """Each load in a worker appends its executor's process and its own."""

    class Logged(type(retriever._recipe)):
        def load(self):
            daemon = Path(f"/proc/{os.getppid()}/stat").read_text()
            with open(log, "a") as file:
                print(daemon.rsplit(")", 1)[1].split()[1], os.getpid(), file=file)
            return super().load()

    retriever._recipe = Logged(*dataclasses.astuple(retriever._recipe))
    return retriever


def test_answers_equal_the_commands_and_each_worker_loads_once(spark, tmp_path):
    retriever = with_log(Retriever(RECOMMENDER), tmp_path / "loads")
    queries = spark.createDataFrame(ROWS + BAD_ROWS, SCHEMA).repartition(12)
    answers = retrieve(queries, retriever, top_k=6).collect()
    assert_equal_to_the_command(answers, ROWS + BAD_ROWS)
    assert sorted(answer.user for answer in answers if answer.error) == [200, 201, 202]

    loads = [line.split() for line in (tmp_path / "loads").read_text().splitlines()]
    assert len({executor for executor, _ in loads}) == 2
    assert len({worker for _, worker in loads}) == len(loads) < 12


def test_the_answers_are_the_same_when_an_executor_is_killed(spark, tmp_path):
    log, killed = tmp_path / "loads", tmp_path / "killed"

    class Fatal(Retriever):
        """Kills its executor after its first answers, once in the job."""

        def retrieve(self, queries):
            if self._native is not None and not killed.exists():
                lines = (line.split() for line in log.read_text().splitlines())
                executor = next(int(it) for it, worker in lines if int(worker) == os.getpid())
                killed.write_text(str(executor))
                os.kill(executor, signal.SIGKILL)
                time.sleep(5)
            return super().retrieve(queries)

    queries = spark.createDataFrame(ROWS, SCHEMA).repartition(6)
    answers = retrieve(queries, with_log(Fatal(RECOMMENDER), log), top_k=6).collect()
    assert not Path(f"/proc/{killed.read_text()}").exists()
    assert_equal_to_the_command(answers, ROWS)


def test_bytes_that_are_no_text_fail_their_own_row(spark):
    queries = spark.sql(
        f"SELECT array(name) AS History FROM VALUES ('{NAMES[0]}'), (CAST(X'FF' AS STRING)) t(name)"
    )
    good, bad = retrieve(queries, Retriever(RECOMMENDER)).select("hits", "error").collect()
    assert (bool(good.hits), good.error, bad.hits) == (True, None, None)
    assert bad.error.startswith("history: ")


def test_unusable_columns_are_refused_on_the_driver(spark):
    retriever, queries = Retriever(RECOMMENDER), spark.createDataFrame(ROWS, SCHEMA)
    with pytest.raises(QueryError, match="need a column 'history' or 'text'"):
        retrieve(queries.drop("history"), retriever)
    with pytest.raises(QueryError, match="a column 'hits'"):
        retrieve(queries.withColumnRenamed("user", "Hits"), retriever)
    with pytest.raises(QueryError, match="'topk' is no field"):
        retrieve(queries, retriever, topk=3)


def test_every_field_of_a_query_is_known_as_a_column():
    """Any other column is only passed through, so a missing field would be ignored in silence."""
    from burn_static.spark import _QUERY_FIELDS

    error = Retriever(RECOMMENDER).retrieve({"nothing": 1})["error"]
    assert set(re.findall(r"`(\w+)`", error)) == _QUERY_FIELDS | {"nothing"}


def test_build_reads_the_parquet_that_spark_writes(spark, retail, tmp_path):
    schema = "item_id string, semantic_id string, title string, price_gbp decimal(9, 2), sold date"
    items = spark.read.csv(str(RETAIL), schema, header=True, escape='"').selectExpr(
        "item_id",
        "CAST(split(semantic_id, ' ') AS array<int>) AS semantic_id",
        "title",
        "price_gbp",
        "to_timestamp(sold) AS first_sold",
        "year(sold) AS year",
    )
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    items.repartition(3).write.partitionBy("year").parquet(str(tmp_path / "items"))
    command("build", tmp_path / "items", "-o", tmp_path / "items.bsi")
    for index in (Index.open(tmp_path / "items.bsi"), Index.build(tmp_path / "items")):
        assert sorted(index) == sorted(retail)
        for name in retail:
            attributes = retail.attributes(name)
            assert index.attributes(name) == attributes | {
                "year": int(attributes["first_sold"][:4])
            }
            assert index.codes(name) == retail.codes(name)


def test_caps_and_quotas_may_be_columns(spark):
    quotas = [{"where": "price > 22", "at_least": 1}]
    query = {"history": NAMES[:2], "exclude_seen": True, "caps": {"price": 1}, "quotas": quotas}
    schema = (
        "history array<string>, exclude_seen boolean, caps map<string, int>, "
        "quotas array<struct<`where`: string, at_least: int>>"
    )
    queries = spark.createDataFrame([query], schema)
    [answer] = retrieve(queries, Retriever(RECOMMENDER), top_k=2).collect()
    [line] = retrieve_command([query | {"top_k": 2}], "--model", RECOMMENDER)
    assert_same_hits(answer.hits, line["hits"])
    assert NAMES[23] in [hit.item for hit in answer.hits]
