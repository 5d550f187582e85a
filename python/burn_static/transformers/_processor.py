"""The index as a constraint for `model.generate`."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
import transformers
from numpy.typing import NDArray

from .. import _native
from .._index import Index, native_of
from .._values import whole
from ..errors import QueryError
from ._blanks import Blanks, Cells, read_cells
from ._prompt import Prompt

# The score of the allowed tokens in a row where earlier processors have ruled out all of them, and
# `generate` would take any token. It loses to other beams, and stays finite at any usual temperature.
_LAST_RESORT = -1e4


class LogitsProcessor(transformers.LogitsProcessor):  # type: ignore[misc]
    """Constrains `model.generate(..., logits_processor=[processor])` to the index's IDs.

    It finds where the prompt ends by itself, and may be used for one call after another.

    Args:
        index: The IDs, in the model's tokens or with a token map.
        eos_token_id: The token or tokens at which `generate` stops. An end token follows each ID
            that does not already end in one.
        prompt_length: The number of columns of `input_ids` before an ID begins. Give it if threads
            share the processor, or if it is for a decoding loop of your own.
    """

    def __init__(
        self, index: Index, eos_token_id: int | Iterable[int], *, prompt_length: int | None = None
    ) -> None:
        self._index, self._native = index, native_of(index)
        ends = eos_token_id if isinstance(eos_token_id, Iterable) else [eos_token_id]
        self._ends = [whole("eos_token_id", token) for token in ends]
        if not self._ends:
            raise QueryError("eos_token_id must have at least one token")
        self._length = None if prompt_length is None else whole("prompt_length", prompt_length)
        # Each continues the one before. Assisted decoding tries tokens past an ID's end, which
        # looks like a new prompt, and then returns to the earlier one.
        self._prompts: list[Prompt] = []
        self._blanks = Blanks()
        # +inf for each token that begins an ID, and -inf for the others.
        self._first_tokens = torch.empty(0)

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        # `generate` may keep `scores` as the raw logits, so they are not changed in place.
        vocab = scores.shape[1]
        cells = self._allowed(_on_host(input_ids), vocab)
        if cells is None:
            return self._mask_first_step(scores)
        kept = read_cells(scores, cells)
        if kept[kept.argmin()] == -np.inf:
            rows = cells // vocab
            kept[~np.isin(rows, rows[kept != -np.inf])] = _LAST_RESORT
        return self._blanks.with_cells(scores, cells, kept)

    def items(self, generated: Any) -> list[list[str]]:
        """Returns the names of the items that each row of `generated` spells.

        `generated` must not include the prompt. A row has no items if `max_new_tokens` cut it
        short, or if it only fills up a list of beams.
        """
        return _native.spelled_items(self._native, _on_host(generated), self._ends)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), prompt_length=self._length), (self._index, self._ends)

    def _allowed(self, sequences: NDArray[np.int64], vocab: int) -> Cells | None:
        """`None` if the sequences are all prompt."""
        if self._length is not None:
            if sequences.shape[1] < self._length:
                raise QueryError(
                    f"prompt_length is {self._length}, but there are {sequences.shape[1]} tokens"
                )
            is_first = sequences.shape[1] == self._length
            return None if is_first else self._after(sequences, self._length, vocab)[0]

        continued = []
        for prompt in self._prompts:
            if not prompt.is_continued_by(sequences):
                break
            continued.append(prompt)
            cells, is_open = self._after(sequences, prompt.length, vocab)
            if is_open:
                self._prompts = continued
                return cells
        self._prompts = [*continued[:1], Prompt(sequences)]
        return None

    def _after(self, sequences: NDArray[np.int64], start: int, vocab: int) -> tuple[Cells, bool]:
        return _native.allowed_cells(self._native, sequences, start, self._ends, vocab)

    def _mask_first_step(self, scores: torch.Tensor) -> torch.Tensor:
        """The root has the most children by far, and every row is there."""
        if len(self._first_tokens) != scores.shape[1]:
            tokens, _ = self._after(np.empty((1, 0), np.int64), 0, scores.shape[1])
            limits = np.full(scores.shape[1], -np.inf, np.float32)
            limits[tokens] = np.inf
            self._first_tokens = torch.from_numpy(limits)
        first_tokens = self._first_tokens.to(scores)
        masked = torch.minimum(scores, first_tokens)
        masked[masked.amax(1) == -torch.inf] = first_tokens.clamp(max=_LAST_RESORT)
        return masked


def _on_host(tokens: Any) -> NDArray[np.int64]:
    matrix = tokens.cpu().numpy() if isinstance(tokens, torch.Tensor) else np.asarray(tokens)
    if matrix.ndim != 2 or matrix.dtype.kind not in "iu":
        raise QueryError(f"expected integers [rows, tokens], got {matrix.dtype} {matrix.shape}")
    return np.ascontiguousarray(matrix, dtype=np.int64)
