"""Makes a model's logits readable for the native module, without copying or moving them."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .errors import ModelError

if TYPE_CHECKING:
    import torch


def readable(logits: Any) -> NDArray[Any] | DeviceLogits:
    """An array on the same memory, in which int16 stands for bf16, or else `DeviceLogits`."""
    # Whoever has a tensor has imported PyTorch.
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(logits, torch.Tensor):
        if logits.dtype not in (torch.float32, torch.bfloat16, torch.float16, torch.float64):
            raise ModelError(f"logits must be floats of 16 bits or more, got {logits.dtype}")
        if logits.requires_grad:
            logits = logits.detach()
        if not logits.is_cpu:
            return DeviceLogits(logits)
        if logits.dtype is torch.bfloat16:
            logits = logits.view(torch.int16)
        view: NDArray[Any] = logits.numpy()
        return view

    if not hasattr(logits, "__array__") or isinstance(logits, np.ma.MaskedArray):
        kind = type(logits).__name__
        raise ModelError(f"the model must return logits as an array or a tensor, got {kind}")
    array = np.asarray(logits)
    if array.dtype.char in "efd" and array.dtype.isnative:
        return array
    # JAX's, from ml_dtypes.
    if array.dtype.name == "bfloat16":
        return array.view(np.int16)
    raise ModelError(f"logits must be floats of 16 to 64 bits, got {array.dtype}")


class DeviceLogits:
    """Logits that stay on a GPU."""

    def __init__(self, logits: torch.Tensor) -> None:
        if logits.ndim != 2:
            raise ModelError(f"logits must be [rows, vocab], got {list(logits.shape)}")
        self.logits = logits
        self.shape = tuple(logits.shape)

    def gather(
        self, rows: NDArray[np.int64], columns: NDArray[np.int64], whole_rows: bool
    ) -> NDArray[np.float32]:
        """Returns the logits in those cells, moved to the host in one copy.

        With `whole_rows`, they are followed by each row's maximum, and then by each row's
        log-sum-exp relative to that maximum.
        """
        import torch

        cells = torch.from_numpy(np.stack([rows, columns])).to(self.logits.device)
        parts = [self.logits[cells[0], cells[1]].float()]
        if whole_rows:
            # Apart, so that large logits cost the sum no precision.
            maxima = self.logits.amax(1, keepdim=True).float()
            parts += [maxima[:, 0], (self.logits - maxima).exp_().sum(1).log_().float()]
        numbers: NDArray[np.float32] = torch.cat(parts).cpu().numpy()
        return numbers
