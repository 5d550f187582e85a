"""Batch jobs on Spark. Each machine needs `pyspark`, `pyarrow` and `pandas`."""

import os
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from ._retriever import Retriever
from .errors import QueryError

__all__ = ["retrieve"]

_QUERY_FIELDS = frozenset(
    [
        *("history", "text", "top_k", "where", "exclude", "allow", "prefix", "boost", "boost_by"),
        *("length_penalty", "search", "budget", "beam", "widths", "seed", "temperature"),
        *("cache_key", "timeout_ms", "next", "exclude_seen", "caps", "quotas", "messages"),
    ]
)
_HIT = T.StructType(
    [
        T.StructField("item", T.StringType()),
        T.StructField("score", T.FloatType()),
        T.StructField("log_prob", T.FloatType()),
        T.StructField("codes", T.ArrayType(T.IntegerType())),
        T.StructField("attributes", T.MapType(T.StringType(), T.StringType())),
    ]
)
_ANSWER = [
    T.StructField("hits", T.ArrayType(_HIT)),
    T.StructField("proven", T.IntegerType()),
    T.StructField("unknown_items", T.ArrayType(T.StringType())),
    T.StructField("index_version", T.StringType()),
    T.StructField("model_version", T.StringType()),
    T.StructField("error", T.StringType()),
]
# A worker holds this many answers as Python objects.
_ROWS_AT_ONCE = 512


def retrieve(queries: DataFrame, retriever: Retriever, **defaults: Any) -> DataFrame:
    """Answers each row of `queries`, and returns the data frame with the answers in new columns.

    The new columns are `hits`, `proven`, `unknown_items`, `index_version`, `model_version` and
    `error`.

    A column that is named after a field of a query, such as `history` or `top_k`, sets that field.
    `defaults` gives the fields whose column is null or absent. All columns are kept. A bad row has
    `error`, and null in the other new columns.

    Each worker loads the retriever's files once, so they must be at the same path on every machine.
    """
    if not isinstance(retriever, Retriever):
        raise TypeError(f"expected a Retriever, got {type(retriever).__name__}")
    if unknown := sorted(defaults.keys() - _QUERY_FIELDS):
        fields = ", ".join(sorted(_QUERY_FIELDS))
        raise QueryError(f"{unknown[0]!r} is no field of a query, which has {fields}")
    # Spark ignores the case of a column's name.
    columns = {column.lower() for column in queries.columns}
    if taken := sorted(columns & {field.name for field in _ANSWER}):
        raise QueryError(f"the answer has a column {taken[0]!r}: rename that of the queries")
    if not (columns | defaults.keys()) & {"history", "text", "messages"}:
        raise QueryError(f"the queries need a column 'history' or 'text', got {queries.columns}")

    def answer(batches: Any) -> Iterator[pa.RecordBatch]:
        return _answer_partition(batches, retriever, defaults)

    return queries.mapInArrow(answer, T.StructType([*queries.schema.fields, *_ANSWER]))


def _answer_partition(
    batches: Iterator[pa.RecordBatch], retriever: Retriever, defaults: dict[str, Any]
) -> Iterator[pa.RecordBatch]:
    # A machine has a worker for each task, so one keeps to its task's cores.
    if (task := TaskContext.get()) is not None:
        os.environ.setdefault("RAYON_NUM_THREADS", str(max(1, int(task.cpus()))))
    for whole_batch in batches:
        for start in range(0, whole_batch.num_rows, _ROWS_AT_ONCE):
            batch = whole_batch.slice(start, _ROWS_AT_ONCE)
            answers = [_row(it) for it in retriever.retrieve(_queries(batch, defaults))]
            for field in _ANSWER:
                cells = [answer.get(field.name) for answer in answers]
                batch = batch.append_column(
                    field.name, pa.array(cells, to_arrow_type(field.dataType))
                )
            yield batch


def _queries(batch: pa.RecordBatch, defaults: dict[str, Any]) -> list[dict[str, Any]]:
    queries = [dict(defaults) for _ in range(batch.num_rows)]
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if name.lower() not in _QUERY_FIELDS:
            continue
        is_map = pa.types.is_map(column.type)
        for query, cell in zip(queries, column, strict=True):
            if cell.is_valid:
                query[name.lower()] = _value(cell, is_map)
    return queries


def _value(cell: pa.Scalar, is_map: bool) -> object:
    try:
        return dict(cell.as_py()) if is_map else cell.as_py()
    except UnicodeDecodeError as error:
        # Spark lets any bytes into a string. As bytes they fail their own query, not the job.
        return error.object


def _row(answer: dict[str, Any]) -> dict[str, Any]:
    if "error" in answer:
        return answer
    for hit in answer["hits"]:
        hit["attributes"] = [(name, str(value)) for name, value in hit["attributes"].items()]
    return {"unknown_items": [], **answer}
