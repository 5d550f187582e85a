from collections.abc import Callable
from os import PathLike
from typing import Any, TypedDict, final, type_check_only

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "VERSION",
    "Boosts",
    "Filter",
    "Found",
    "Index",
    "Retriever",
    "allowed_cells",
    "build",
    "inner_children",
    "join",
    "read_more",
    "search",
    "spelled_items",
    "write_parquet",
]

VERSION: str

@final
class Found:
    def read(self) -> Contents: ...

@final
class Filter:
    """The items that a search may return, from `Index.filter`."""

    def __len__(self) -> int: ...

@final
class Boosts:
    """An amount to add to every item's score, from `Index.boosts`."""

@final
class Index:
    @staticmethod
    def open(path: str | PathLike[str]) -> Index: ...
    @staticmethod
    def from_bytes(bytes: bytes) -> Index: ...
    def to_bytes(self) -> bytes: ...
    def save(self, path: str | PathLike[str]) -> None: ...
    def update(self, add: Index | None, remove: list[str]) -> Index: ...
    def with_token_map(self, map: str) -> Index: ...
    def stats(self) -> str: ...
    def __len__(self) -> int: ...
    def find(self, name: str) -> int | None: ...
    def name(self, item: int) -> str: ...
    def codes(self, item: int) -> list[int]: ...
    def attributes(self, item: int) -> str: ...
    def has_attribute(self, name: str) -> bool: ...
    def filter_by_condition(self, condition: str) -> Filter: ...
    def filter_by_names(self, names: list[str]) -> Filter: ...
    def filter_by_mask(self, mask: NDArray[np.uint8]) -> Filter: ...
    def boosts(self, amounts: NDArray[np.float32], filter: Filter | None) -> Boosts: ...

@final
class Retriever:
    def __new__(cls, model: str, index: Index | None, flags: str) -> Retriever: ...
    def retrieve(self, queries: list[str]) -> list[str]: ...

@type_check_only
class Read(TypedDict):
    index: Index
    warnings: list[str]
    report: str | None

@type_check_only
class Contents(TypedDict):
    hits: list[tuple[list[str], float, float, list[int]]]
    attributes: str
    proven: int
    rows: int
    calls: int
    unknown_items: list[str]

def write_parquet(capsule: object, path: str) -> None: ...
def build(
    path: str,
    flags: str,
    settings: str,
    tokenizer: str | PathLike[str] | None,
    id_template: str | None,
    use_fast: bool | None,
) -> Read: ...
def read_more(path: str, flags: str, old: Index) -> Read: ...
def join(path: str, flags: str, old: Index) -> Read: ...
def search(
    model: Callable[..., Any],
    wants_nodes: bool,
    index: Index,
    rules: list[dict[str, Any] | None],
    settings: dict[str, Any],
) -> list[Found]: ...
def allowed_cells(
    index: Index, sequences: NDArray[np.int64], start: int, ends: list[int], vocab: int
) -> tuple[NDArray[np.int64], bool]: ...
def spelled_items(
    index: Index, generated: NDArray[np.int64], ends: list[int]
) -> list[list[str]]: ...
def inner_children(
    index: Index, prefixes: list[tuple[int, ...]], most: int
) -> list[tuple[int, int]] | None: ...
