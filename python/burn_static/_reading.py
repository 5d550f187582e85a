"""Reads data in memory through a temporary file, so that it gives the index that its file would."""

import logging
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from . import _native
from ._values import name_of, names_of, options_json, to_json
from .errors import CatalogError, ReadWarning

Reader = Callable[[str, str], "_native.Read"]

_LOG = logging.getLogger("burn_static")
# Messages name the flags of the command line.
_ARGUMENTS = {
    "--no-digits": "digits=False",
    "--no-header": "header=False",
    "--digits": "digits=True",
    "--numbered": "numbered=True",
    "--transpose": "transpose=True",
    "--type": "types=",
}
_FLAG = re.compile(
    r"(?<![\w\"-])--(?:count-from|date-order|decimal-mark|delimiter|encoding|id-column|id-template"
    r"|join-column|name-column|sheet|tokenizer|no-digits|no-header|digits|numbered|transpose|type)\b"
)


def read(source: Any, names: Any, flags: Mapping[str, Any], reader: Reader) -> _native.Index:
    """Gives `reader` the path of `source` and the JSON of `flags`, and passes on its warnings."""
    flags = {key: value for key, value in flags.items() if value is not None}
    if isinstance(flags.get("id_column"), str):
        flags["id_column"] = [flags["id_column"]]
    if names is not None:
        if not _is_array(source):
            raise CatalogError("names= is for an array: a table's column is name_column=")
        flags["name_column"] = "names"
    if isinstance(source, str | os.PathLike):
        path = os.fsdecode(source)
        return _read_file(path, path, flags, reader)
    with tempfile.TemporaryDirectory(prefix="burn-static-") as folder:
        path, label = _write(source, names, folder)
        return _read_file(path, label, flags, reader)


def _read_file(path: str, label: str, flags: Mapping[str, Any], reader: Reader) -> _native.Index:
    def reword(message: str) -> str:
        return _FLAG.sub(_argument, message.replace(path, label))

    try:
        result = reader(path, options_json(flags, CatalogError))
    except CatalogError as error:
        raise CatalogError(reword(str(error))) from None
    for warning in result["warnings"]:
        warnings.warn(reword(warning), ReadWarning, stacklevel=_callers_level())
    _LOG.info("read %s", reword(result["report"] or label))
    return result["index"]


def _argument(flag: re.Match[str]) -> str:
    return _ARGUMENTS.get(flag[0], flag[0][2:].replace("-", "_") + "=")


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    level = 1
    while sys._getframe(level).f_globals.get("__package__") == __package__:
        level += 1
    return level


def _is_array(source: object) -> bool:
    return hasattr(source, "__array__") and not hasattr(source, "__arrow_c_stream__")


def _write(source: Any, names: Any, folder: str) -> tuple[str, str]:
    """The file's path, and what messages call it."""
    if hasattr(source, "__arrow_c_stream__"):
        path = os.path.join(folder, "table.parquet")
        try:
            stream = source.__arrow_c_stream__()
        except (TypeError, ValueError) as cause:
            raise CatalogError(f"the table cannot be read: {cause}") from cause
        _native.write_parquet(stream, path)
        return path, "the table"
    if _is_array(source):
        return _write_array(source, names, folder), "the array"
    if isinstance(source, Mapping):
        entries = (
            f"{to_json(name_of('the dictionary', name, CatalogError))}: {to_json(value)}"
            for name, value in source.items()
        )
        return _write_json(entries, "{}", folder), "the dictionary"
    if isinstance(source, Iterable) and not isinstance(source, bytes | set | frozenset):
        return _write_json(map(to_json, source), "[]", folder), "the list"
    kind = type(source).__name__
    raise CatalogError(f"expected a path, an array, a list, a dictionary or a table, got {kind}")


def _write_array(source: Any, names: Any, folder: str) -> str:
    codes = np.asarray(source.detach().cpu() if hasattr(source, "detach") else source)
    if codes.dtype.kind not in "iuf":
        raise CatalogError(f"an array must hold integers, not {codes.dtype}: give a list instead")
    if names is None:
        path = os.path.join(folder, "array.npy")
        np.save(path, codes)
    else:
        path = os.path.join(folder, "array.npz")
        np.savez(path, codes=codes, names=np.array(names_of("names", names, CatalogError)))
    return path


def _write_json(entries: Iterable[str], brackets: str, folder: str) -> str:
    """An entry on each line, so that the line in a message counts the entries."""
    path, written = os.path.join(folder, "entries.json"), 0
    with open(path, "w", encoding="ascii") as file:
        file.write(brackets[0])
        try:
            for entry in entries:
                file.write(f",\n{entry}" if written else entry)
                written += 1
        except (TypeError, ValueError) as cause:
            raise CatalogError(f"entry {written + 1}: {cause}") from cause
        file.write(brackets[1])
    return path
