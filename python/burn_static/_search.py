"""Beam search and exact search with any model."""

import secrets
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from . import _native
from ._hits import Ranking
from ._index import Index, native_of
from ._rules import Rules, native_rules
from ._values import ordered, real, whole, wholes
from .errors import QueryError

DEFAULT_BEAM = 10
MAX_BATCH = 65_536
# Each row of a step takes memory that is kept until the search ends.
MAX_ROWS = 1 << 22


def search(
    model: Callable[[Any, Any], Any],
    index: Index,
    *,
    batch: int | None = None,
    rules: Rules | Sequence[Rules | None] | None = None,
    beam: int | None = None,
    top_k: int | None = None,
    widths: Iterable[int] | None = None,
    scoring: Literal["full", "allowed"] = "full",
    length_penalty: float = 0.0,
    seed: int | None = None,
    temperature: float | None = None,
    exact: bool = False,
    budget: int | None = None,
    max_rows: int | None = None,
    device: Any = None,
) -> list[Ranking]:
    """Finds the items that `model` scores highest, and returns a `Ranking` for each query.

    `model(tokens, parents)` returns the next token's logits, `[rows, vocab]`, as a NumPy array or
    a PyTorch tensor on any device. `tokens` is `[rows, level]`: each beam's tokens so far, so it
    has no columns at the first step. `parents` is `[rows]`: the row of the last call that each beam
    continues, and at the first step its query's number. Each query has equally many rows, in order.
    An exact search may begin again, with some of the queries.

    Args:
        model: See above. It runs on this thread, without PyTorch's gradients.
        index: The index of the items to search.
        batch: The number of queries: by default the length of a list of `rules`, or 1.
        rules: One `Rules` for all queries, or a list with an entry for each query.
        beam: The beam width, up to 16,384: by default 10, or `top_k` if that is more.
        top_k: The most hits for each query: by default `beam`.
        widths: The beam width at each of the first levels, in place of `beam`.
        scoring: Whether a token's probability is relative to the whole row or to those allowed.
        length_penalty: Ranks by the log-probability divided by the ID's length to this power.
        seed: Draws the hits at random, without replacement.
        temperature: Draws the hits at random at this temperature. With `seed` the default is 1.
        exact: Repeats the search with wider beams until the hits are proven to be the best.
        budget: The rows that an exact search may spend on one query: by default 8,192.
        max_rows: About how many rows one call of an exact search may have: by default 4,096.
        device: Makes `tokens` and `parents` PyTorch tensors on this device. By default they are
            tensors on the model's device for a `torch.nn.Module`, and otherwise NumPy arrays.
    """
    if not callable(model):
        raise TypeError(f"the model must be callable, got {type(model).__name__}")
    settings = settings_of(
        beam, top_k, widths, scoring, length_penalty, seed, temperature, exact, budget, max_rows
    )
    return run(_step(model, device), False, index, batch, rules, settings)


def settings_of(
    beam: int | None = None,
    top_k: int | None = None,
    widths: Iterable[int] | None = None,
    scoring: str = "full",
    length_penalty: float = 0.0,
    seed: int | None = None,
    temperature: float | None = None,
    exact: bool = False,
    budget: int | None = None,
    max_rows: int | None = None,
) -> dict[str, Any]:
    """Checks the options' types and how they combine. The search itself knows their limits."""
    if scoring not in ("full", "allowed"):
        raise QueryError(f"scoring must be 'full' or 'allowed', got {scoring!r}")
    sampling = None
    if seed is not None or temperature is not None:
        seed = secrets.randbits(64) if seed is None else whole("seed", seed, 64)
        sampling = (seed, 1.0 if temperature is None else real("temperature", temperature))
    if exact and (sampling or widths is not None):
        raise QueryError("seed, temperature and widths do not go with exact=True")
    if not exact and (budget is not None or max_rows is not None):
        raise QueryError("budget and max_rows need exact=True")

    top_k = None if top_k is None else whole("top_k", top_k)
    beam = max(DEFAULT_BEAM, top_k or 0) if beam is None else whole("beam", beam)
    return {
        "beam": beam,
        "top_k": beam if top_k is None else top_k,
        "widths": [] if widths is None else wholes("widths", widths),
        "whole_row": scoring == "full",
        "length_penalty": real("length_penalty", length_penalty),
        "sampling": sampling,
        "exact": bool(exact),
        "budget": None if budget is None else whole("budget", budget),
        "max_rows": None if max_rows is None else whole("max_rows", max_rows),
    }


def run(
    step: Callable[..., Any],
    wants_nodes: bool,
    index: Index,
    batch: int | None,
    rules: Rules | Sequence[Rules | None] | None,
    settings: dict[str, Any],
) -> list[Ranking]:
    """`step` takes NumPy arrays, and with `wants_nodes` a third that is -1 in each unused row."""
    native = native_of(index)
    widest = max(settings["beam"], settings["top_k"], *settings["widths"])
    arguments = (step, wants_nodes, native, _each_query(index, batch, rules, widest), settings)
    torch = sys.modules.get("torch")
    if torch is None or not torch.is_grad_enabled():
        return list(map(Ranking, _native.search(*arguments)))
    # `torch.no_grad` does the same, in as long as a step of the search takes.
    try:
        torch.set_grad_enabled(False)
        return list(map(Ranking, _native.search(*arguments)))
    finally:
        torch.set_grad_enabled(True)


def _each_query(index: Index, batch: int | None, rules: Any, widest: int) -> list[Any]:
    is_shared = rules is None or isinstance(rules, Rules)
    each = [rules] if is_shared else ordered("rules", rules)
    batch = len(each) if batch is None else whole("batch", batch)
    if not is_shared and batch != len(each):
        raise QueryError(f"expected rules for each of {batch} queries, got {len(each)}")
    if batch > MAX_BATCH or batch * widest > MAX_ROWS:
        raise QueryError(
            f"a batch has up to {MAX_BATCH} queries and {MAX_ROWS} beams in all, "
            f"got {batch} with {widest} each"
        )
    converted = [native_rules(own, index) for own in each]
    return converted * batch if is_shared else converted


def _step(model: Callable[[Any, Any], Any], device: Any) -> Callable[[Any, Any], Any]:
    """`model` as a function of NumPy arrays."""
    torch = sys.modules.get("torch")
    if device is None and torch is not None and isinstance(model, torch.nn.Module):
        device = next((weights.device for weights in model.parameters()), "cpu")
    if device is None:
        return model

    from torch import from_numpy

    if str(device) == "cpu":
        return lambda tokens, parents: model(from_numpy(tokens), from_numpy(parents))
    return lambda *step: model(*(from_numpy(numbers).to(device) for numbers in step))
