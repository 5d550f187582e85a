"""Recognises a prompt, since `generate` does not tell a processor where it ends."""

import inspect
import weakref

import numpy as np
from numpy.typing import NDArray
from transformers import LogitsProcessorList


class Prompt:
    """The sequences of a first step, and the call of `generate` that they came from."""

    def __init__(self, sequences: NDArray[np.int64]) -> None:
        self.length: int = sequences.shape[1]
        self._tokens = sequences.tobytes()
        self._call = _current_call()

    def is_continued_by(self, sequences: NDArray[np.int64]) -> bool:
        # A later call's prompt may be this one and more, as when a history grows by an item.
        has_ended = self._call is not None and self._call() is None
        if has_ended or sequences.shape[1] <= self.length:
            return False
        return sequences[:, : self.length].tobytes() == self._tokens


def _current_call() -> "weakref.ref[object] | None":
    """Each call of `generate` has a list of processors of its own, which ends with it."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is LogitsProcessorList.__call__.__code__:
            return weakref.ref(frame.f_locals["self"])
        frame = frame.f_back
    return None
