"""The index as a constraint for `model.generate`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
import transformers
from numpy.typing import NDArray

from .. import _native
from .._index import Index, native_of
from .._values import whole
from ..errors import ModelError, QueryError
from ._blanks import Blanks

# The score of the allowed tokens in a row where earlier processors have ruled out all of them, and
# `generate` would take any token. It loses to other beams, and stays finite at any usual temperature.
_LAST_RESORT = -1e4


class LogitsProcessor(transformers.LogitsProcessor):
    """Lets `model.generate(..., logits_processor=[processor])` spell only the index's IDs.

    It finds where the prompt ends by itself, and may be used for one call after another.

    Args:
        index: The IDs, in the model's tokens or with a token map.
        eos_token_id: The token or tokens at which `generate` stops. One follows each ID that does
            not end in one.
        prompt_length: The columns of `input_ids` before an ID begins. It is needed only if threads
            share the processor, or if a call's prompt is the last call's plus the start of an ID.
    """

    def __init__(
        self, index: Index, eos_token_id: int | Iterable[int], *, prompt_length: int | None = None
    ) -> None:
        self._index = native_of(index)
        ends = eos_token_id if isinstance(eos_token_id, Iterable) else [eos_token_id]
        self._ends = [whole("eos_token_id", token) for token in ends]
        if not self._ends:
            raise QueryError("eos_token_id must have at least one token")
        self._length = None if prompt_length is None else whole("prompt_length", prompt_length)
        # Each continues the one before. Assisted decoding tries tokens past an ID's end, which
        # looks like a new prompt, and then returns to the earlier one.
        self._prompts: list[NDArray[np.int64]] = []
        self._blanks = Blanks()

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        allowed = self._allowed(_on_host(input_ids))
        if (highest := allowed["columns"].max()) >= scores.shape[1]:
            raise ModelError(f"token {highest} is allowed, but the model has {scores.shape[1]}")
        columns = torch.from_numpy(allowed["columns"]).to(scores.device)
        # `generate` may keep `scores` as the raw logits, so they are not changed in place.
        if allowed["rows"] is None:
            kept = scores.index_select(1, columns)
            kept[kept.amax(1) == -torch.inf] = _LAST_RESORT
            return torch.full_like(scores, -torch.inf).index_copy_(1, columns, kept)

        rows = torch.from_numpy(allowed["rows"]).to(scores.device)
        kept = scores[rows, columns]
        if kept.min() == -torch.inf:
            has_some = torch.zeros(len(scores), dtype=torch.bool, device=scores.device)
            has_some[rows[kept != -torch.inf]] = True
            kept[~has_some[rows]] = _LAST_RESORT
        return self._blanks.with_cells(scores, (rows, columns), kept)

    def items(self, generated: Any) -> list[list[str]]:
        """The names of the items that each row of `generated` spells, which is without its prompt.

        A row has none if `max_new_tokens` cut it short, or if it only fills up a list of beams.
        """
        return _native.spelled_items(self._index, _on_host(generated), self._ends)

    def _allowed(self, sequences: NDArray[np.int64]) -> "_native.Allowed":
        if self._length is not None:
            if sequences.shape[1] < self._length:
                raise QueryError(
                    f"prompt_length is {self._length}, but there are {sequences.shape[1]} tokens"
                )
            return self._after(sequences, self._length)
        continued = []
        for prompt in self._prompts:
            length = prompt.shape[1]
            if not np.array_equal(sequences[:, :length], prompt):
                break
            continued.append(prompt)
            allowed = self._after(sequences, length)
            if allowed["is_open"]:
                self._prompts = continued
                return allowed
        self._prompts = [*continued[:1], sequences.copy()]
        return self._after(sequences, sequences.shape[1])

    def _after(self, sequences: NDArray[np.int64], prompt_length: int) -> "_native.Allowed":
        """The cells that are allowed. `rows` is None if the columns hold for every row."""
        generated = np.ascontiguousarray(sequences[:, prompt_length:])
        if generated.shape[1] > 0:
            return _native.allowed_tokens(self._index, generated, self._ends)
        # The root has the most children by far, and every row is there.
        allowed = _native.allowed_tokens(self._index, generated[:1], self._ends)
        allowed["rows"] = None
        return allowed


def _on_host(tokens: Any) -> NDArray[np.int64]:
    matrix = torch.as_tensor(tokens).cpu().numpy()
    if matrix.ndim != 2 or matrix.dtype.kind not in "iu":
        raise QueryError(f"expected integers [rows, tokens], got {matrix.dtype} {matrix.shape}")
    return np.ascontiguousarray(matrix, dtype=np.int64)
