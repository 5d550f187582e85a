"""The package's search, as a replacement for `model.generate`."""

import copy
import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .._hits import Ranking
from .._index import Index, native_of
from .._rules import Rules
from .._search import run, settings_of
from ..errors import QueryError
from . import _tree
from ._beams import Beams
from ._models import Caller, Decoder, EncoderDecoder


def generate(
    model: Any,
    index: Index,
    input_ids: Any,
    attention_mask: Any = None,
    *,
    rules: Rules | Sequence[Rules | None] | None = None,
    **options: Any,
) -> list[Ranking]:
    """Finds a decoder's or an encoder-decoder's best items, with a `Ranking` for each prompt.

    Each prompt is computed once for all its beams, and a beam that cannot win is dropped. The
    model's generation config, with its penalties and its sampling, is not applied.

    Args:
        model: A model with a language-model head and a cache of keys and values, on any device.
        index: The IDs, in the model's tokens or with a token map.
        input_ids: The prompts' tokens, `[prompts, tokens]`, padded on either side.
        attention_mask: 0 for padding and 1 elsewhere. By default the model's pad token is padding,
            unless it is also an end token.
        rules: As for `burn_static.search`.
        **options: The options of `burn_static.search`, from `beam` to `max_rows`.
    """
    known = inspect.signature(settings_of).parameters
    if unknown := sorted(options.keys() - known.keys()):
        raise QueryError(f"{unknown[0]!r} is no option of the search, which has {', '.join(known)}")
    settings = settings_of(**options)

    tokens = torch.as_tensor(input_ids, device=model.device)
    mask = _unpadded(tokens, model.generation_config) if attention_mask is None else attention_mask
    mask = torch.as_tensor(mask, device=model.device).long()
    if tokens.ndim != 2 or mask.shape != tokens.shape:
        shapes = f"{list(tokens.shape)} and {list(mask.shape)}"
        raise QueryError(f"input_ids and attention_mask must be [prompts, tokens], got {shapes}")
    lengths = mask.sum(1).tolist()
    if 0 in lengths:
        raise QueryError(f"prompt {lengths.index(0)} has no tokens")

    call = Caller(model)
    decoding: Beams | _tree.Tree
    if model.config.is_encoder_decoder:
        decoding = Beams(EncoderDecoder(call, tokens, mask))
    elif _tree.suits(model.config):
        # Otherwise the search itself skips the tokens that have no alternative.
        looks_ahead = settings["whole_row"] and settings["sampling"] is None
        decoding = _tree.Tree(Decoder(call, tokens, mask), native_of(index), looks_ahead)
    else:
        decoding = Beams(Decoder(call, tokens, mask))
    begin = functools.cache(decoding.begin)

    def step(
        so_far: NDArray[np.int64], parents: NDArray[np.int64], nodes: NDArray[np.int64]
    ) -> Any:
        if so_far.shape[1] > 0:
            return decoding.advance(so_far, parents, nodes >= 0)
        logits, cache = begin()
        # An exact search comes back here.
        decoding.restart(parents, copy.deepcopy(cache) if settings["exact"] else cache)
        return logits[call.tensor(parents)]

    return run(step, True, index, len(tokens), rules, settings)


def _unpadded(tokens: torch.Tensor, config: Any) -> torch.Tensor:
    """Infers the attention mask, as `model.generate` does."""
    pad, ends = config.pad_token_id, config.eos_token_id
    if pad is None or pad in (ends if isinstance(ends, list | tuple) else [ends]):
        return torch.ones_like(tokens)
    return tokens != pad
