"""Reads a catalogue or attributes, and reports in Python's terms how that went."""

import logging
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from . import _native, _writing
from ._values import labels_of, options_json
from .errors import CatalogError, ReadWarning

Reader = Callable[[str, str], "_native.Read"]

_LOG = logging.getLogger("burn_static")
# Messages name the flags of the command line.
_ARGUMENTS = {
    "--no-digits": "digits=False",
    "--no-header": "header=False",
    "--digits": "digits=True",
    "--numbered": "numbered=True",
    "--header": "header=True",
    "--no-transpose": "transpose=False",
    "--transpose": "transpose=True",
}
_FLAG = re.compile(
    r"(?<![\w\"-])--(?:count-from|date-order|decimal-mark|delimiter|encoding|id-column|id-template"
    r"|id-base|format|join-column|name-column|sheet|tokenizer|(?:no-)?(?:digits|header|transpose)"
    r"|numbered)\b"
)
_TYPE_FLAG = re.compile(r'--type "?(.*?)=(number|date)"?(?= reads)')


def read(source: Any, names: Any, flags: Mapping[str, Any], reader: Reader) -> _native.Index:
    """Gives `reader` the path of `source` and the JSON of `flags`, and passes on its warnings."""
    flags = {key: value for key, value in flags.items() if value is not None}
    if isinstance(flags.get("id_column"), str):
        flags["id_column"] = [flags["id_column"]]
    if isinstance(source, str | os.PathLike) and names is None:
        path = os.fsdecode(source)
        return _read_file(path, path, flags, reader)

    with tempfile.TemporaryDirectory(prefix="burn-static-") as folder:
        file = _writing.write(source, names, folder)
        return _read_file(file.path, file.label, flags | file.flags, reader)


def check_row_labels(source: Any, added: _native.Index, old: _native.Index) -> None:
    """A data frame that was filtered keeps its rows' numbers, which then pass for names."""
    labels = labels_of(source) or []
    if labels and isinstance(labels[0], int) and source.index.name is None:
        names = [added.name(item) for item in range(len(added))]
        replaced = [name for name in names if old.find(name) is not None]
        if replaced and names == list(map(str, labels)):
            raise CatalogError(
                f"the table's row labels may be names that replace {len(replaced)} items such as "
                f'{replaced[0]!r} (call rename_axis("item")), or the rows may be new items '
                "(numbered=True)"
            )


def _reword(message: str) -> str:
    """`message` with keywords in place of flags."""
    message = message.replace("--attributes-", "--")
    message = _TYPE_FLAG.sub(r'types={"\1": "\2"}', message)
    return _FLAG.sub(lambda it: _ARGUMENTS.get(it[0], it[0][2:].replace("-", "_") + "="), message)


def _read_file(path: str, label: str, flags: Mapping[str, Any], reader: Reader) -> _native.Index:
    try:
        result = reader(path, options_json(flags, CatalogError))
    except CatalogError as error:
        raise CatalogError(_reword(str(error).replace(path, label))) from None
    for warning in result["warnings"]:
        _warn(_reword(warning.replace(path, label)))
    _LOG.info("read %s", (result["report"] or path).replace(path, label))
    return result["index"]


def _warn(message: str) -> None:
    """Issues a warning that points at the first caller outside this package."""
    depth = 0
    while sys._getframe(depth).f_globals.get("__package__") == __package__:
        depth += 1
    warnings.warn(message, ReadWarning, stacklevel=depth + 1)
