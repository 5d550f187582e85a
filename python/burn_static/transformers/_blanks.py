"""Matrices of -inf that are used again, since filling one takes most of a processor's time."""

import weakref
from typing import Any

import numpy as np
import torch

# When sampling, `generate` still holds one step's scores while it asks for the next.
_KEPT = 2


class Blanks:
    """Makes matrices that are -inf but for a few cells."""

    def __init__(self) -> None:
        self._lent: list[_Blank] = []

    def with_cells(self, like: torch.Tensor, cells: Any, values: torch.Tensor) -> torch.Tensor:
        if not like.is_cpu or like.dtype != torch.float32 or values.requires_grad:
            return torch.full_like(like, -torch.inf).index_put_(cells, values)
        # They are taken off the list, so that two threads never get the same.
        lent, self._lent = self._lent, []
        blank = next((it for it in lent if it.is_reusable(like.shape)), None) or _Blank(like.shape)
        matrix = blank.lend(tuple(axis.numpy() for axis in cells), values)
        self._lent = [it for it in lent if it is not blank][1 - _KEPT :] + [blank]
        return matrix


class _Blank:
    def __init__(self, shape: torch.Size) -> None:
        self.memory = torch.full(shape, -torch.inf, dtype=torch.float32, device="cpu").numpy()
        self.cells: Any = None

    def is_reusable(self, shape: torch.Size) -> bool:
        """Whether no tensor has the memory any more, and none has written to it."""
        is_unchanged = self.witness._version == self.version
        return self.memory.shape == shape and self.loan() is None and is_unchanged

    def lend(self, cells: Any, values: torch.Tensor) -> torch.Tensor:
        if self.cells is not None:
            self.memory[self.cells] = -np.inf
        self.memory[cells], self.cells = values.numpy(), cells

        # This view lives for as long as any tensor on its memory.
        view = self.memory.view()
        self.loan = weakref.ref(view)
        # In inference mode a new tensor would not count its changes.
        with torch.inference_mode(False):
            matrix = torch.from_numpy(view)
            # It shares that count, without holding on to the memory.
            self.witness = matrix.detach()
            self.witness.data = matrix.new_empty(0)
        self.version = self.witness._version
        return matrix
