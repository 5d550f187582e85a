"""The trie of a catalogue's IDs, with its items."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native, _reading
from ._native import Boosts, Filter
from ._values import Name, Path, labels_of, name_of, names_of, options_json
from .errors import CatalogError, QueryError

# The flags that hold for a file of attributes too.
_SHARED_FLAGS = ("encoding", "decimal_mark", "date_order", "types")
_CONDITIONS_KEPT = 32


class Index:
    """An immutable index of items, each with a name, an ID and perhaps attributes.

    `Index.build` and `Index.open` make one. Iterating gives the names, in the catalogue's order.
    """

    def __init__(self, native: _native.Index, token_map: str | None = None) -> None:
        if not isinstance(native, _native.Index):
            raise TypeError("use Index.build for a catalogue, or Index.open for an index file")
        self._native = native if token_map is None else native.with_token_map(token_map)
        self._token_map = token_map
        self._filter_by_condition = lru_cache(_CONDITIONS_KEPT)(native.filter_by_condition)

    @classmethod
    def build(
        cls,
        catalog: Any,
        *,
        names: Iterable[Name] | None = None,
        attributes: Any = None,
        join_column: str | None = None,
        tokenizer: Path | None = None,
        id_template: str | None = None,
        use_fast: bool | None = None,
        vocab_size: int | None = None,
        dense_depth: int | None = None,
        **flags: Any,
    ) -> Index:
        """Indexes a catalogue, as `burn-static build` does.

        Args:
            catalog: A file's path, an integer array `[items, levels]`, a list of IDs or texts, a
                dictionary from names to them, or a table with `__arrow_c_stream__`.
            names: A name for each row of an array or a list. By default it is the row's number.
            attributes: A file, table or dictionary of more attributes, to join by name.
            join_column: The column of item names in `attributes`.
            tokenizer: A folder or a hub name, for IDs that are text.
            id_template: How the model spells such an ID, as in `"{id}{eos}"`.
            use_fast: Whether to read `tokenizer.json` or the slow tokenizer, where there are both.
            vocab_size: The number of different codes. By default it is the largest plus one.
            dense_depth: How many leading levels, 0 to 3, also get a dense table.
            **flags: Reading options, which are otherwise found from the data: `id_column`,
                `name_column`, `numbered`, `count_from`, `digits`, `id_base`, `transpose`,
                `header`, `format`, `delimiter`, `sheet`, `encoding`, `decimal_mark`, `date_order`,
                and `types` as in `{"price": "number"}`.
        """
        if id_template is not None and tokenizer is None:
            raise CatalogError("id_template= needs tokenizer=")
        if not isinstance(tokenizer, str | os.PathLike | None):
            raise CatalogError("tokenizer= is a folder or a hub name, as in tokenizer.name_or_path")
        sizes = options_json({"vocab_size": vocab_size, "dense_depth": dense_depth}, CatalogError)

        def reader(path: str, options: str) -> _native.Read:
            return _native.build(path, options, sizes, tokenizer, id_template, use_fast)

        native = _reading.read(catalog, names, flags, reader)
        return cls(_joined(native, attributes, join_column, flags))

    @classmethod
    def open(cls, path: Path) -> Index:
        """Reads an index file into memory."""
        return cls(_native.Index.open(path))

    def save(self, path: Path) -> None:
        """Writes the index file, atomically. The file does not include a token map."""
        self._native.save(path)

    def update(
        self,
        *,
        add: Any = None,
        remove: Iterable[Name] = (),
        names: Iterable[Name] | None = None,
        attributes: Any = None,
        join_column: str | None = None,
        **flags: Any,
    ) -> Index:
        """Returns a new index with `remove` removed, `add` added, and then `attributes` joined.

        `add` is an `Index` or any catalogue that `build` takes, and `names`, `attributes`,
        `join_column` and `flags` are as for `build`. An added item replaces any item of the same
        name. Rows without names continue the numbering; the items of an `Index` always have names.
        """
        native, added = self._native, None
        if isinstance(add, Index):
            added = add._native
        elif add is not None:
            added = _reading.read(
                add, names, flags, lambda path, options: _native.read_more(path, options, native)
            )
            _reading.check_row_labels(add, added, native)
        updated = native.update(added, names_of("remove", remove, CatalogError))
        return Index(_joined(updated, attributes, join_column, flags), self._token_map)

    def inspect(self) -> dict[str, Any]:
        """Returns the index's statistics, as `burn-static inspect --json` prints them."""
        stats: dict[str, Any] = json.loads(self._native.stats())
        return stats

    def codes(self, name: Name) -> list[int]:
        """An item's ID. Raises KeyError for an unknown name."""
        return self._native.codes(self._number(name))

    def attributes(self, name: Name) -> dict[str, Any]:
        """An item's attributes, with dates as ISO text. Raises KeyError for an unknown name."""
        each: list[dict[str, Any]] = json.loads(self._native.attributes(self._number(name)))
        return each[0]

    def with_token_map(
        self,
        *,
        offsets: Sequence[int] | ArrayLike | None = None,
        table: Sequence[Sequence[int]] | ArrayLike | None = None,
    ) -> Index:
        """Returns this index with a token map, for a model whose tokens are not the codes.

        Code `c` at level `l` is token `offsets[l] + c`, or else `table[l][c]`. The model then sees
        and scores its own tokens, while hits and prefixes stay in codes.
        """
        if (offsets is None) == (table is None):
            raise CatalogError("give either offsets= or table=")
        token_map = {"offsets": offsets} if table is None else {"table": table}
        return Index(self._native, options_json(token_map, CatalogError))

    def filter(self, items: str | Iterable[Name] | ArrayLike) -> Filter:
        """Prepares a filter for `Rules.where`, which can be reused in any search of this index.

        `items` is a condition such as `"price < 5"`, a list of names, or a boolean for each item.
        """
        if isinstance(items, str):
            return self._filter_by_condition(items)
        values: Any = items
        if hasattr(values, "__array__") or isinstance(values, Sequence):
            mask = np.asarray(values)
            if mask.dtype == np.bool_ and mask.ndim == 1:
                self._check_order(values)
                return self._native.filter_by_mask(mask.astype(np.uint8))
        return self._native.filter_by_names(names_of("a filter", values))

    def boosts(self, amounts: ArrayLike, where: str | Filter | None = None) -> Boosts:
        """Prepares boosts for `Rules.boost_by`, from an amount for each item in the index's order.

        Use them with the same `where` in the `Rules`.
        """
        try:
            numbers = np.array(amounts, dtype=np.float32)
        except (TypeError, ValueError) as cause:
            raise QueryError(f"the boosts must be numbers: {cause}") from None
        if numbers.ndim != 1:
            raise QueryError(f"expected one boost for each item, got the shape {numbers.shape}")
        self._check_order(amounts)
        return self._native.boosts(numbers, self._prepared(where))

    def __len__(self) -> int:
        return len(self._native)

    def __iter__(self) -> Iterator[str]:
        return map(self._native.name, range(len(self)))

    def __contains__(self, name: Name) -> bool:
        return self._native.find(name_of("name", name)) is not None

    def __repr__(self) -> str:
        return f"<Index of {len(self)} items>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self._native.to_bytes(), self._token_map)

    def _check_order(self, values: object) -> None:
        """Refuses a pandas Series whose labels are not in the index's order, as after sorting."""
        labels = labels_of(values)
        if labels is None or labels == list(range(len(labels))):
            return
        if list(map(str, labels)) != list(self):
            raise QueryError(
                "the Series' labels are not the items in the index's order: reindex it by "
                "list(index), or give its to_numpy() if its order is right"
            )

    def _number(self, name: Name) -> int:
        number = self._native.find(name_of("name", name))
        if number is None:
            raise KeyError(name)
        return number

    def _prepared(self, where: object) -> Filter | None:
        if isinstance(where, str):
            return self.filter(where)
        if where is None or isinstance(where, Filter):
            return where
        raise QueryError(f"where must be a condition or come from Index.filter, got {where!r}")


def native_of(index: Index) -> _native.Index:
    if not isinstance(index, Index):
        raise TypeError(f"expected an Index, got {type(index).__name__}")
    return index._native


def _from_bytes(file: bytes, token_map: str | None) -> Index:
    return Index(_native.Index.from_bytes(file), token_map)


def _joined(
    index: _native.Index, attributes: Any, join_column: str | None, flags: Mapping[str, Any]
) -> _native.Index:
    """`index` with `attributes`. One of the two must have each column of `types`."""
    joined = index
    if attributes is not None:
        own = {"name_column": join_column} | {key: flags.get(key) for key in _SHARED_FLAGS}
        joined = _reading.read(
            attributes, None, own, lambda path, options: _native.join(path, options, index)
        )
    for column in flags.get("types") or ():
        if not joined.has_attribute(column):
            raise CatalogError(f"types= names {column!r}, but no item has that attribute")
    return joined
