"""Writes data in memory to the kind of file that is most like it, for the readers of files."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import _native
from ._values import labels_of, name_of, names_of, ordered, to_json
from .errors import CatalogError


@dataclass
class File:
    path: str
    # What messages call it.
    label: str
    # What the reader must be told.
    flags: dict[str, str] = field(default_factory=dict)


def write(source: Any, names: Any, folder: str) -> File:
    if names is not None:
        names = names_of("names", ordered("names", names, CatalogError), CatalogError)
    if hasattr(source, "__arrow_c_stream__"):
        source, names = _as_list_if_column(source, names)
    if hasattr(source, "__array__") and not hasattr(source, "__arrow_c_stream__"):
        return _write_array(source, names, folder)
    if names is not None:
        if not isinstance(source, list | tuple):
            raise CatalogError("names= is for an array or a list: a table has name_column=")
        if len(names) != len(source):
            raise CatalogError(f"there are {len(names)} names for {len(source)} items")
        return _write_json(map(_pair, names, source), "{}", "the list", folder)
    if hasattr(source, "__arrow_c_stream__"):
        return _write_table(source, folder)
    if isinstance(source, Mapping):
        return _write_json(map(_pair, source, source.values()), "{}", "the dictionary", folder)
    if isinstance(source, Iterable) and not isinstance(source, bytes | set | frozenset):
        return _write_json(map(to_json, source), "[]", "the list", folder)
    kind = type(source).__name__
    raise CatalogError(f"expected a path, an array, a list, a dictionary or a table, got {kind}")


def _as_list_if_column(source: Any, names: list[str] | None) -> tuple[Any, list[str] | None]:
    """The labels of a pandas Series are names, unless they only number its rows."""
    if hasattr(source, "columns") or hasattr(source, "schema"):
        return source, names
    labels = labels_of(source)
    if names is None and labels and (source.index.name or not isinstance(labels[0], int)):
        names = names_of("the labels", labels, CatalogError)
    for method in ("to_list", "to_pylist"):
        if hasattr(source, method):
            return getattr(source, method)(), names
    return source, names


def _write_table(table: Any, folder: str) -> File:
    if type(table).__module__.startswith("polars"):
        # Arrow's Rust library refuses how Polars exports a column of nothing but nulls.
        table = table.drop([name for name, kind in table.schema.items() if str(kind) == "Null"])
    try:
        stream = table.__arrow_c_stream__()
    except (TypeError, ValueError) as cause:
        raise CatalogError(f"the table cannot be read: {cause}") from cause
    path = os.path.join(folder, "table.parquet")
    _native.write_parquet(stream, path)
    return File(path, "the table")


def _write_array(array: Any, names: list[str] | None, folder: str) -> File:
    codes = np.asarray(array.detach().cpu() if hasattr(array, "detach") else array)
    if codes.dtype.kind not in "iuf":
        raise CatalogError(f"an array must hold integers, not {codes.dtype}: give a list instead")
    if names is None:
        path = os.path.join(folder, "array.npy")
        np.save(path, codes)
        return File(path, "the array")
    path = os.path.join(folder, "array.npz")
    np.savez(path, codes=codes, names=np.array(names))
    return File(path, "the array", {"name_column": "names"})


def _pair(name: object, value: object) -> str:
    return f"{to_json(name_of('the key', name, CatalogError))}: {to_json(value)}"


def _write_json(entries: Iterable[str], brackets: str, label: str, folder: str) -> File:
    """An entry on each line, so that the line in a message counts the entries."""
    path, written = os.path.join(folder, "entries.json"), 0
    with open(path, "w", encoding="ascii") as file:
        file.write(brackets[0])
        try:
            for entry in entries:
                file.write(f",\n{entry}" if written else entry)
                written += 1
        except (TypeError, ValueError) as cause:
            raise CatalogError(f"{label}, entry {written + 1}: {cause}") from cause
        file.write(brackets[1])
    return File(path, label)
