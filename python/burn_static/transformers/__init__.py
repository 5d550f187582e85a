"""For models of the `transformers` library. It needs `torch` and `transformers`."""

from ._generate import generate
from ._processor import LogitsProcessor

__all__ = ["LogitsProcessor", "generate"]
