"""Faster decoding, for a decoder that takes any attention mask: one cache row for each query.

Its beams' tokens are appended to that row, and a mask lets each see the prompt and its own ancestors.
So the prompt's keys and values are never copied for a beam, and one call can take several levels.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .. import _native
from ._models import Decoder

# These place a token by `position_ids` alone, and use a mask of four dimensions as it is.
ARCHITECTURES = ("gemma", "gpt2", "gpt_neox", "llama", "mistral", "qwen2", "qwen3")
# A call reads all the weights, which takes about as long as this many more tokens do.
_TOKENS_PER_CALL = 32


def suits(config: Any) -> bool:
    return (
        config.model_type in ARCHITECTURES
        and config._attn_implementation in ("eager", "sdpa")
        and getattr(config, "sliding_window", None) is None
    )


class _Prefix(NamedTuple):
    query: int
    tokens: tuple[int, ...]


class Tree:
    def __init__(self, model: Decoder, index: _native.Index, looks_ahead: bool) -> None:
        self.model, self.index, self.looks_ahead = model, index, looks_ahead
        self.tensor = model.call.tensor

    def begin(self) -> tuple[torch.Tensor, Any]:
        """A start that all prompts share, such as an instruction, is computed once."""
        tokens, mask = self.model.tokens, self.model.mask
        self.prompt_mask = mask
        # Each prompt from its first column on. The shortest keeps its last token to itself.
        starts = tokens.gather(1, (-mask).argsort(dim=1, stable=True))[:, : mask.sum(1).min() - 1]
        shared = int((starts == starts[0]).all(0).cumprod(0).sum())
        if shared * (len(tokens) - 1) <= _TOKENS_PER_CALL:
            return self.model.begin()

        start = starts[:1, :shared]
        _, cache = self.model.read(start, torch.ones_like(start), None)
        cache.reorder_cache(self.tensor([0] * len(tokens)))
        # The padding now lies between the shared start and the rest.
        rest = mask * (mask.cumsum(1) > shared)
        self.prompt_mask = torch.nn.functional.pad(rest[:, shared:], (shared, 0), value=1)
        return self.model.read(tokens[:, shared:], self.prompt_mask, cache)

    def restart(self, queries: NDArray[np.int64], cache: Any) -> None:
        # For each row of the search's last step.
        self.queries = queries
        self.cache = cache
        # The query of each row of the cache, and its columns after the prompts'.
        self.cached, self.width = list(range(len(self.prompt_mask))), 0
        # For each prefix that was computed: its column and those of its ancestors.
        self.columns: dict[_Prefix, list[int]] = {}
        # For those of the last call: their row of its logits.
        self.rows: dict[_Prefix, int] = {}

    def advance(
        self, tokens: NDArray[np.int64], parents: NDArray[np.int64], is_live: NDArray[np.bool_]
    ) -> torch.Tensor:
        self.queries = self.queries[parents]
        rows = zip(self.queries[is_live].tolist(), tokens[is_live].tolist(), strict=True)
        beams = [_Prefix(query, tuple(own)) for query, own in rows]
        if any(beam not in self.rows for beam in beams):
            self._compute(self._with_descendants(beams) if self.looks_ahead else beams)
        # A dead beam's logits are not read, so any row will do for it.
        picked = np.zeros(len(tokens), np.int64)
        picked[is_live] = [self.rows[beam] for beam in beams]
        return self.last_call[self.tensor(picked)]

    def _with_descendants(self, beams: list[_Prefix]) -> list[_Prefix]:
        """`beams`, and each further level below them that is cheaper than the call that it saves."""
        prefixes, level = beams, beams
        while level:
            most = len(level) + _TOKENS_PER_CALL
            children = _native.inner_children(self.index, [it.tokens for it in level], most)
            if children is None:
                break
            level = [_Prefix(level[at].query, (*level[at].tokens, token)) for at, token in children]
            if _padded_size(prefixes + level) - _padded_size(prefixes) > _TOKENS_PER_CALL:
                break
            prefixes = prefixes + level
        return prefixes

    def _compute(self, prefixes: list[_Prefix]) -> None:
        """Each prefix comes after its parent."""
        by_query: dict[int, list[_Prefix]] = {}
        for prefix in prefixes:
            by_query.setdefault(prefix.query, []).append(prefix)
        if list(by_query) != self.cached:
            row_of = {query: row for row, query in enumerate(self.cached)}
            self.cache.reorder_cache(self.tensor([row_of[query] for query in by_query]))
            self.cached = list(by_query)

        shape = (len(by_query), max(map(len, by_query.values())))
        tokens, lengths = np.zeros(shape, np.int64), np.ones(shape, np.int64)
        ancestors = np.zeros((*shape, self.width + shape[1]), np.bool_)
        self.rows = {}
        for row, (query, own) in enumerate(by_query.items()):
            for place, prefix in enumerate(own):
                above = self.columns.get(_Prefix(query, prefix.tokens[:-1]), [])
                self.columns[prefix] = [*above, self.width + place]
                ancestors[row, place, self.columns[prefix]] = True
                tokens[row, place], lengths[row, place] = prefix.tokens[-1], len(prefix.tokens)
                self.rows[prefix] = row * shape[1] + place
        self.width += shape[1]

        prompts = self.prompt_mask[self.tensor(self.cached)]
        visible = torch.cat([prompts.bool()[:, None].expand(*shape, -1), self.tensor(ancestors)], 2)
        dtype = self.model.call.model.dtype
        mask = torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, torch.finfo(dtype).min)
        logits, self.cache = self.model.call(
            self.cache,
            input_ids=self.tensor(tokens),
            attention_mask=mask[:, None],
            position_ids=prompts.sum(1, keepdim=True) + self.tensor(lengths) - 1,
        )
        self.last_call = logits.flatten(0, 1)


def _padded_size(prefixes: list[_Prefix]) -> int:
    counts = Counter(prefix.query for prefix in prefixes)
    return len(counts) * max(counts.values())
