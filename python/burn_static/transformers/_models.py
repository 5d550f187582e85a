"""How to call a model for its prompts, and then for one more token."""

import inspect
from typing import Any

import torch
from transformers.modeling_outputs import BaseModelOutput

from ..errors import ModelError

_OTHER_WAYS = "use burn_static.search, or the LogitsProcessor"


class Caller:
    """Hides how one model, in one version of `transformers`, names its arguments."""

    def __init__(self, model: Any) -> None:
        if getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False):
            raise ModelError(f"PEFT's prompt and prefix tuning are not supported: {_OTHER_WAYS}")
        self.model = model
        # PEFT and `torch.compile` wrap a model, and hide its arguments.
        inner = next((it for it in model.modules() if hasattr(type(it), "_beam_search")), model)
        self._arguments = inspect.signature(inner.forward).parameters
        self._cache_name = "cache" if "cache" in self._arguments else "past_key_values"

    def __call__(self, cache: Any, **inputs: Any) -> tuple[torch.Tensor, Any]:
        """The logits, and the cache with the new tokens."""
        for optional in {"position_ids", "logits_to_keep"} - self._arguments.keys():
            inputs.pop(optional, None)
        output = self.model(**inputs, **{self._cache_name: cache}, use_cache=True, return_dict=True)
        cache = output.get("cache", None) or output.get("past_key_values", None)
        if not hasattr(cache, "reorder_cache"):
            raise ModelError(f"the model returns no cache that can be reordered: {_OTHER_WAYS}")
        return output.logits, cache

    def tensor(self, numbers: Any) -> torch.Tensor:
        return torch.as_tensor(numbers, device=self.model.device)


class Decoder:
    """A model that continues its prompts."""

    def __init__(self, call: Caller, tokens: torch.Tensor, mask: torch.Tensor) -> None:
        # All padding goes to the left, so that every prompt ends in the last column.
        order = mask.argsort(dim=1, stable=True)
        self.call, self.tokens, self.mask = call, tokens.gather(1, order), mask.gather(1, order)

    def begin(self) -> tuple[torch.Tensor, Any]:
        return self.read(self.tokens, self.mask, None)

    def advance(
        self, last: torch.Tensor, queries: torch.Tensor, level: int, cache: Any
    ) -> tuple[torch.Tensor, Any]:
        mask = torch.nn.functional.pad(self.mask[queries], (0, level), value=1)
        return self.read(last, mask, cache)

    def read(
        self, tokens: torch.Tensor, mask: torch.Tensor, cache: Any
    ) -> tuple[torch.Tensor, Any]:
        """`mask` covers the cache and then `tokens`."""
        positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -tokens.shape[1] :]
        if "mamba" in self.call.model.config.model_type.split("_"):
            # It has no attention, and multiplies its new tokens by the mask.
            mask = mask[:, -tokens.shape[1] :]
        logits, cache = self.call(
            cache, input_ids=tokens, attention_mask=mask, position_ids=positions, logits_to_keep=1
        )
        return logits[:, -1], cache


class EncoderDecoder:
    """A model whose decoder attends to its encoded prompts."""

    def __init__(self, call: Caller, tokens: torch.Tensor, mask: torch.Tensor) -> None:
        # All padding goes to the right, since BART counts positions from the first column.
        order = (-mask).argsort(dim=1, stable=True)
        self.call, self.tokens, self.mask = call, tokens.gather(1, order), mask.gather(1, order)

    def begin(self) -> tuple[torch.Tensor, Any]:
        config = self.call.model.generation_config
        start = config.decoder_start_token_id
        start = config.bos_token_id if start is None else start
        if start is None:
            raise ModelError("the model's generation config has no decoder_start_token_id")
        encoder = self.call.model.get_encoder()
        self.encoded = encoder(input_ids=self.tokens, attention_mask=self.mask)[0]
        queries = self.call.tensor(range(len(self.tokens)))
        return self.advance(torch.full_like(queries, start)[:, None], queries, 0, None)

    def advance(
        self, last: torch.Tensor, queries: torch.Tensor, level: int, cache: Any
    ) -> tuple[torch.Tensor, Any]:
        logits, cache = self.call(
            cache,
            encoder_outputs=BaseModelOutput(last_hidden_state=self.encoded[queries]),
            attention_mask=self.mask[queries],
            decoder_input_ids=last,
        )
        return logits[:, -1], cache
