"""What a search returns."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

from . import _native
from .errors import Error


@dataclass(slots=True)
class Hit:
    """An ID of the catalogue, with its items and its score.

    Attributes:
        item: The first name in `items`.
        items: The names of all allowed items that have this ID, in the catalogue's order.
        score: What hits are ranked by: `log_prob`, after any length penalty, plus any boost.
        log_prob: The sum of the tokens' log-probabilities. When sampling, they are at the
            temperature and among the tokens that the query allows.
        codes: The ID, in the catalogue's codes.
        attributes: The attributes of `item`.
    """

    item: str
    items: list[str]
    score: float
    log_prob: float
    codes: list[int]
    attributes: dict[str, Any]


class _Contents(NamedTuple):
    hits: list[Hit]
    proven: int
    rows: int
    calls: int
    unknown_items: list[str]


class Ranking(Sequence[Hit]):
    """One query's hits, best first.

    If the query failed, `error` holds the exception, and reading anything else raises it.
    """

    __slots__ = ("_state",)

    def __init__(self, state: _native.Found | _Contents | Error) -> None:
        self._state = state

    @property
    def hits(self) -> list[Hit]:
        """The hits as a list."""
        return self._contents().hits

    @property
    def proven(self) -> int:
        """How many of the first hits are certainly the best of all allowed items."""
        return self._contents().proven

    @property
    def rows(self) -> int:
        """The number of prefixes that the model scored for this query."""
        return self._contents().rows

    @property
    def calls(self) -> int:
        """The number of calls of the model in which this query had a row."""
        return self._contents().calls

    @property
    def unknown_items(self) -> list[str]:
        """The names in `allow` and `boost` that the index does not have."""
        return self._contents().unknown_items

    @property
    def error(self) -> Error | None:
        """Why the query failed, or `None`."""
        outcome = self._outcome()
        return outcome if isinstance(outcome, Error) else None

    @overload
    def __getitem__(self, at: int) -> Hit: ...

    @overload
    def __getitem__(self, at: slice) -> list[Hit]: ...

    def __getitem__(self, at: int | slice) -> Hit | list[Hit]:
        return self.hits[at]

    def __len__(self) -> int:
        return len(self.hits)

    def __iter__(self) -> Iterator[Hit]:
        return iter(self.hits)

    def __repr__(self) -> str:
        if self.error is not None:
            return f"Ranking(error={self.error!r})"
        return f"Ranking({self.hits}, proven={self.proven})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Ranking, (self._outcome(),)

    def _contents(self) -> _Contents:
        outcome = self._outcome()
        if isinstance(outcome, Error):
            raise outcome
        return outcome

    def _outcome(self) -> _Contents | Error:
        state = self._state
        if isinstance(state, _native.Found):
            state = self._state = _read(state)
        return state


def _read(found: _native.Found) -> _Contents | Error:
    try:
        read = found.read()
    except Error as error:
        return error
    pairs = zip(read["hits"], json.loads(read["attributes"]), strict=True)
    hits = [
        Hit(names[0], names, score, log_prob, codes, attributes)
        for (names, score, log_prob, codes), attributes in pairs
    ]
    return _Contents(hits, read["proven"], read["rows"], read["calls"], read["unknown_items"])
