"""Constrained beam search for generative retrieval: a model can only name items that exist.

`Index` holds the items' IDs, `search` decodes any model through it, and `Retriever` runs the ready
models. `burn_static.transformers` and `burn_static.spark` need the libraries of those names.
"""

from ._hits import Hit, Ranking
from ._index import Index
from ._native import VERSION as __version__
from ._native import Boosts, Filter
from ._retriever import Retriever
from ._rules import Rules
from ._search import search
from .errors import (
    CatalogError,
    Error,
    ForkError,
    IndexFileError,
    ModelError,
    QueryError,
    ReadWarning,
)

__all__ = [
    "Boosts",
    "CatalogError",
    "Error",
    "Filter",
    "ForkError",
    "Hit",
    "Index",
    "IndexFileError",
    "ModelError",
    "QueryError",
    "Ranking",
    "ReadWarning",
    "Retriever",
    "Rules",
    "__version__",
    "search",
]
