"""From the values that callers have at hand to those that the native module takes."""

import datetime
import decimal
import json
import numbers
import operator
import os
from collections.abc import Iterable, Mapping
from typing import Any, SupportsIndex

import numpy as np

from .errors import Error, QueryError

Name = str | int
Path = str | os.PathLike[str]


def whole(what: str, value: SupportsIndex, bits: int = 32) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = -1
    if not 0 <= number < 1 << bits:
        raise QueryError(f"{what} must be a whole number from 0 to 2^{bits} - 1, got {value!r}")
    return number


def real(what: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise QueryError(f"{what} must be a number, got {value!r}") from None


def listed(what: str, values: Any, error: type[Error] = QueryError) -> list[Any]:
    # These are iterable too, and their letters or their columns might be taken for names.
    is_misleading = isinstance(values, str | bytes) or hasattr(values, "columns")
    if is_misleading or not isinstance(values, Iterable):
        raise error(f"{what} must be a list, got {type(values).__name__}")
    return list(values.tolist() if hasattr(values, "tolist") else values)


def ordered(what: str, values: Any, error: type[Error] = QueryError) -> list[Any]:
    if isinstance(values, set | frozenset | Mapping):
        raise error(f"{what} must be a list in order, got {type(values).__name__}")
    return listed(what, values, error)


def wholes(what: str, values: object) -> list[int]:
    return [whole(f"each of {what}", value) for value in ordered(what, values)]


def labels_of(values: object) -> list[Any] | None:
    """The labels of a pandas Series or DataFrame."""
    labels = getattr(values, "index", None)
    return listed("labels", labels) if hasattr(labels, "tolist") else None


def name_of(what: str, value: object, error: type[Error] = QueryError) -> str:
    """An integer stands for its digits."""
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return str(int(value))
    raise error(f"{what}: a name is a string or an integer, got {value!r}")


def names_of(what: str, values: object, error: type[Error] = QueryError) -> list[str]:
    return [name_of(what, value, error) for value in listed(what, values, error)]


def to_json(value: object, allow_nan: bool = True) -> str:
    """Raises TypeError or ValueError for what JSON cannot hold."""
    return json.dumps(value, default=_plain, allow_nan=allow_nan)


def options_json(options: Mapping[str, object], error: type[Error]) -> str:
    for key, value in options.items():
        try:
            to_json(value, allow_nan=False)
        except (TypeError, ValueError) as cause:
            raise error(f"{key}: {cause}") from None
    return to_json(options)


def _plain(value: Any) -> object:
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.floating):
        # By its own shortest digits, or 4.1 would become 4.099999904632568.
        return float(str(value))
    if hasattr(value, "tolist"):
        return value.tolist()
    if type(value).__name__ == "NAType":
        return None
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range):
        return list(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    raise TypeError(f"a value of type {type(value).__name__} is not supported")
