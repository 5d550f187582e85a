"""Decoding that suits any model: each live beam has its own row of the key-value cache."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ._models import Decoder, EncoderDecoder


class Beams:
    def __init__(self, model: Decoder | EncoderDecoder) -> None:
        self.model = model

    def begin(self) -> tuple[torch.Tensor, Any]:
        return self.model.begin()

    def restart(self, queries: NDArray[np.int64], cache: Any) -> None:
        # For each row of the search's last step: its query, and its row of the cache.
        self.queries, self.slots, self.cache = queries, queries, cache

    def advance(
        self, tokens: NDArray[np.int64], parents: NDArray[np.int64], is_live: NDArray[np.bool_]
    ) -> torch.Tensor:
        tensor = self.model.call.tensor
        self.cache.reorder_cache(tensor(self.slots[parents[is_live]]))
        # A dead beam's logits are not read, so any row will do for it.
        self.queries, self.slots = self.queries[parents], (is_live.cumsum() - 1).clip(0)
        logits, self.cache = self.model.advance(
            tensor(tokens[is_live, -1:]), tensor(self.queries[is_live]), tokens.shape[1], self.cache
        )
        return logits if is_live.all() else logits[tensor(self.slots)]
