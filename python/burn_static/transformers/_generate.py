"""Our search in place of `model.generate`."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from transformers.modeling_outputs import BaseModelOutput

from .._index import Index
from .._logits import readable
from .._native import Ranking
from .._rules import Rules
from .._search import run, settings_of
from ..errors import ModelError, QueryError


def generate(
    model: Any,
    index: Index,
    input_ids: Any,
    attention_mask: Any = None,
    *,
    rules: Rules | Sequence[Rules | None] | None = None,
    **options: Any,
) -> list[Ranking]:
    """Finds the items that a decoder or an encoder-decoder likes best, with a `Ranking` a prompt.

    Each prompt is computed once for all its beams, and a beam that cannot win costs nothing. The
    model's generation config is not applied: a hit's `log_prob` is the model's own.

    Args:
        model: A model with a language-model head and a cache of keys and values, on any device.
        index: The IDs, in the model's tokens or with a token map.
        input_ids: `[prompts, tokens]`, padded on either side.
        attention_mask: 0 in the padding.
        rules: As for `burn_static.search`.
        **options: Those of `burn_static.search`, from `beam` to `max_rows`.
    """
    known = inspect.signature(settings_of).parameters
    for option in sorted(options.keys() - known.keys()):
        raise QueryError(f"{option!r} is no option of the search, which has {', '.join(known)}")
    settings = settings_of(**options)

    tokens = torch.as_tensor(input_ids, device=model.device)
    mask = torch.ones_like(tokens) if attention_mask is None else attention_mask
    mask = torch.as_tensor(mask, device=model.device).long()
    if tokens.ndim != 2 or mask.shape != tokens.shape:
        shapes = f"{list(tokens.shape)} and {list(mask.shape)}"
        raise QueryError(f"input_ids and attention_mask must be [prompts, tokens], got {shapes}")
    for prompt in (mask.sum(1) == 0).nonzero().flatten().tolist():
        raise QueryError(f"prompt {prompt} has no tokens")

    kind = _EncoderDecoder if model.config.is_encoder_decoder else _Decoder
    beams = _Beams(kind(model, tokens, mask), model.device, may_restart=settings["exact"])
    return run(beams.step, True, index, len(tokens), rules, settings)


class _Decoder:
    """A model that continues its prompts."""

    def __init__(self, model: Any, tokens: torch.Tensor, mask: torch.Tensor) -> None:
        # All padding goes to the left, so that every prompt ends in the last column.
        order = mask.argsort(dim=1, stable=True)
        self.model, self.tokens, self.mask = model, tokens.gather(1, order), mask.gather(1, order)
        # PEFT and `torch.compile` wrap a model, and hide its arguments.
        inner = next((it for it in model.modules() if hasattr(type(it), "_beam_search")), model)
        self.arguments = inspect.signature(inner.forward).parameters

    def begin(self) -> Any:
        positions = (self.mask.cumsum(1) - 1).clamp(min=0)
        return self._call(self.tokens, self.mask, positions, None)

    def advance(self, last: torch.Tensor, queries: torch.Tensor, level: int, cache: Any) -> Any:
        mask = torch.nn.functional.pad(self.mask[queries], (0, level), value=1)
        return self._call(last, mask, mask.sum(1, keepdim=True) - 1, cache)

    def _call(
        self, tokens: torch.Tensor, mask: torch.Tensor, positions: torch.Tensor, cache: Any
    ) -> Any:
        optional = {"position_ids": positions, "logits_to_keep": 1}
        return self.model(
            input_ids=tokens,
            attention_mask=mask,
            past_key_values=cache,
            use_cache=True,
            **{name: value for name, value in optional.items() if name in self.arguments},
        )


class _EncoderDecoder:
    """A model whose decoder attends to its encoded prompts."""

    def __init__(self, model: Any, tokens: torch.Tensor, mask: torch.Tensor) -> None:
        # All padding goes to the right, since BART counts positions from the first column.
        order = (-mask).argsort(dim=1, stable=True)
        self.model, self.tokens, self.mask = model, tokens.gather(1, order), mask.gather(1, order)

    def begin(self) -> Any:
        config = self.model.generation_config
        start = config.decoder_start_token_id
        start = config.bos_token_id if start is None else start
        if start is None:
            raise ModelError("the model's generation config has no decoder_start_token_id")
        encoder = self.model.get_encoder()
        self.encoded = encoder(input_ids=self.tokens, attention_mask=self.mask)[0]
        queries = torch.arange(len(self.tokens), device=self.tokens.device)
        return self.advance(torch.full_like(queries, start)[:, None], queries, 0, None)

    def advance(self, last: torch.Tensor, queries: torch.Tensor, level: int, cache: Any) -> Any:
        return self.model(
            encoder_outputs=BaseModelOutput(last_hidden_state=self.encoded[queries]),
            attention_mask=self.mask[queries],
            decoder_input_ids=last,
            past_key_values=cache,
            use_cache=True,
        )


class _Beams:
    """Keeps the model's cache in step with the search. It has a row for each live beam only."""

    def __init__(self, model: _Decoder | _EncoderDecoder, device: Any, may_restart: bool) -> None:
        self.model, self.device, self.may_restart = model, device, may_restart
        # The model's output for the prompts alone.
        self.first: Any = None
        self.cache: Any = None
        # For each row of the search's last step, its row in the cache. For each of those, its query.
        self.slots = self.queries = np.empty(0, np.int64)

    def step(
        self, tokens: NDArray[np.int64], parents: NDArray[np.int64], nodes: NDArray[np.int64]
    ) -> Any:
        level = tokens.shape[1]
        if level == 0:
            output = self._begin()
            self.slots, self.queries = parents, np.arange(len(output.logits))
        else:
            is_live = nodes >= 0
            kept = self.slots[parents[is_live]]
            self.cache.reorder_cache(self._tensor(kept))
            # A dead beam's logits are not read, so any row will do for it.
            self.slots, self.queries = (is_live.cumsum() - 1).clip(0), self.queries[kept]
            last, queries = self._tensor(tokens[is_live, -1:]), self._tensor(self.queries)
            output = self.model.advance(last, queries, level, self.cache)
            self.cache = output.past_key_values
        logits = output.logits[:, -1]
        is_in_order = np.array_equal(self.slots, np.arange(len(logits)))
        return readable(logits if is_in_order else logits[self._tensor(self.slots)])

    def _begin(self) -> Any:
        if self.first is None:
            self.first = self.model.begin()
        cache = getattr(self.first, "past_key_values", None)
        if not hasattr(cache, "reorder_cache"):
            raise ModelError(
                "the model returns no cache of keys and values that can be reordered: "
                "use burn_static.search, or the LogitsProcessor"
            )
        self.cache = copy.deepcopy(cache) if self.may_restart else cache
        return self.first

    def _tensor(self, numbers: NDArray[np.int64]) -> torch.Tensor:
        return torch.from_numpy(numbers).to(self.device)
