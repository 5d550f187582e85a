"""What one query may return, and what it prefers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ._index import Index
from ._native import Boosts, Filter
from ._values import Name, name_of, names_of, real, wholes
from .errors import QueryError


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The rules that restrict or boost the items of one query.

    All the rules apply together. They act inside the search, so it still returns a full list.

    Attributes:
        where: A condition on attributes, such as `"price < 5"`, or a `Filter`.
        allow: The names of the only items to search, up to 10,000. An empty list finds nothing.
        exclude: Up to 10,000 names to leave out. Unknown ones are ignored.
        prefix: The codes with which every ID must begin.
        boost: An amount from -1,000 to 1,000 to add to the score of each of up to 10,000 names.
        boost_by: An amount for every item, from `Index.boosts`.
    """

    where: str | Filter | None = None
    allow: Iterable[Name] | None = None
    exclude: Iterable[Name] = ()
    prefix: Iterable[int] = ()
    boost: Mapping[Any, float] | None = None
    boost_by: Boosts | None = None

    def __post_init__(self) -> None:
        # Copies, since a generator would be empty in the second search.
        def keep(field: str, value: object) -> None:
            object.__setattr__(self, field, value)

        if self.allow is not None:
            keep("allow", names_of("allow", self.allow))
        keep("exclude", names_of("exclude", self.exclude))
        keep("prefix", wholes("prefix", self.prefix))
        if self.boost is not None:
            keep("boost", _amounts(self.boost))
        if not isinstance(self.boost_by, Boosts | None):
            raise QueryError(f"boost_by must come from Index.boosts, got {self.boost_by!r}")


def native_rules(rules: Rules | None, index: Index) -> dict[str, Any] | None:
    if rules is None:
        return None
    if not isinstance(rules, Rules):
        raise QueryError(f"expected Rules, got {type(rules).__name__}")
    boost = list(rules.boost.items()) if rules.boost else []
    return vars(rules) | {"filter": index._prepared(rules.where), "boost": boost}


def _amounts(boost: Mapping[Any, float]) -> dict[str, float]:
    if not hasattr(boost, "items"):
        raise QueryError(f"boost must be a dictionary from names to amounts, got {boost!r}")
    amounts: dict[str, float] = {}
    for key, amount in boost.items():
        name = name_of("boost", key)
        amounts[name] = amounts.get(name, 0.0) + real(f"the boost of {name!r}", amount)
    return amounts
