"""Constrained decoding for `transformers` models. It needs `torch` and `transformers`."""

from ._generate import generate
from ._processor import LogitsProcessor

__all__ = ["LogitsProcessor", "generate"]
