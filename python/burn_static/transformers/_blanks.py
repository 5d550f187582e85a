"""Matrices of -inf that are used again, since filling one takes most of a processor's time."""

import weakref

import numpy as np
import torch
from numpy.typing import NDArray

# Places in a flattened matrix.
Cells = NDArray[np.int64]
Values = NDArray[np.float32]

# When sampling, `generate` still holds one step's scores while it asks for the next.
_KEPT = 2
_NOTHING = torch.from_numpy(np.empty(0, np.float32))


def read_cells(matrix: torch.Tensor, cells: Cells) -> Values:
    values: Values
    if _suits_numpy(matrix):
        values = matrix.numpy(force=True).reshape(-1)[cells]
    else:
        values = matrix.flatten()[cells].float().numpy(force=True)
    return values


def _suits_numpy(matrix: torch.Tensor) -> bool:
    """After a model's step has emptied the caches, NumPy's shorter code is much faster."""
    return matrix.is_cpu and matrix.dtype is torch.float32


class Blanks:
    """Makes matrices that are -inf but for a few cells."""

    def __init__(self) -> None:
        self._lent: list[_Blank] = []

    def with_cells(self, like: torch.Tensor, cells: Cells, values: Values) -> torch.Tensor:
        if not _suits_numpy(like):
            flat = like.new_full([like.numel()], -torch.inf)
            flat[cells] = torch.from_numpy(values).to(like)
            return flat.view(like.shape)
        # They are taken off the list, so that two threads never get the same.
        lent, self._lent = self._lent, []
        blank = next((it for it in lent if it.is_reusable(like.shape)), None) or _Blank(like.shape)
        matrix = blank.lend(cells, values)
        self._lent = [it for it in lent if it is not blank][1 - _KEPT :] + [blank]
        return matrix


class _Blank:
    def __init__(self, shape: torch.Size) -> None:
        self.shape = shape
        self.memory = _NOTHING.new_full([shape.numel()], -torch.inf).numpy()
        self.cells: Cells | None = None

    def is_reusable(self, shape: torch.Size) -> bool:
        """Whether no tensor has the memory any more, and none has written to it."""
        is_unchanged = self.witness._version == self.version
        return self.shape == shape and self.loan() is None and is_unchanged

    def lend(self, cells: Cells, values: Values) -> torch.Tensor:
        if self.cells is not None:
            self.memory[self.cells] = -np.inf
        self.memory[cells], self.cells = values, cells

        # This view lives for as long as any tensor on its memory.
        view = self.memory.reshape(self.shape)
        self.loan = weakref.ref(view)
        # In inference mode a new tensor would not count its changes.
        with torch.inference_mode(False):
            matrix = torch.from_numpy(view)
            # It shares that count, without holding on to the memory.
            self.witness = matrix.detach()
            self.witness.data = _NOTHING
        self.version = self.witness._version
        return matrix
