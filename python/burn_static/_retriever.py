"""The ready models."""

from __future__ import annotations

import json
import os
import re
import uuid
import weakref
from collections import deque
from collections.abc import Iterable, Mapping
from collections.abc import Set as AbstractSet
from dataclasses import dataclass
from typing import Any, Literal, overload

from . import _native
from ._index import Index, native_of
from ._values import Name, Path, name_of, names_of, options_json, to_json
from .errors import ModelError


@dataclass(frozen=True)
class _Recipe:
    """The arguments that load a retriever, which are all that its pickle holds."""

    key: uuid.UUID
    model: str
    index: str | Index | None
    flags: str

    def load(self) -> _native.Retriever:
        index = Index.open(self.index) if isinstance(self.index, str) else self.index
        return _native.Retriever(self.model, None if index is None else index._native, self.flags)


# A pool sends a retriever again with each task. Its copies find the model here, ...
_loaded: weakref.WeakValueDictionary[uuid.UUID, _native.Retriever] = weakref.WeakValueDictionary()
# ... where the latest that copies loaded stay between tasks.
_kept: deque[_native.Retriever] = deque(maxlen=2)


class Retriever:
    """Answers queries with a ready model, as `burn-static retrieve` does.

    The model is a recommender, or a T5, BART, Llama or Qwen checkpoint. It runs on the CPU, without
    PyTorch, and threads may share it. A pickled retriever holds the paths of its files, and
    each process that uses it loads them once.

    Args:
        model: The model's folder, or a checkpoint's name on the Hugging Face hub.
        index: An index file, or an `Index`, which a pickle then includes in full. By default, the
            index in the model's folder.
        search: The search algorithm for a query that does not choose one.
        budget: The most rows that an exact search may spend on a query that sets no budget.
        memory_mib: The memory for searches and caches. By default, most of what is free.
        blocked: The names of items that are never returned, beside those that a server has
            blocked for the index.
        prompt: A Jinja template with `text` and `history`.
        chat: Whether to wrap the prompt in the checkpoint's chat template.
        chat_variables: Variables of that template, such as `{"enable_thinking": False}`.
        suffix: Text to follow the prompt and the chat template.
        max_tokens: The most tokens in a prompt.
        truncate: Whether to cut a text that is too long, instead of refusing it.
        scoring: Whether a token's probability is relative to all tokens or to those allowed.
        precision: The type of the weights. `"int8"` is faster, and changes the scores a little.
        base: The model that a PEFT adapter is merged into.
        use_fast: Whether to read `tokenizer.json` or the slow tokenizer, where there are both.
        trusted_prompts: Whether messages, and texts without a template, come from a trusted
            caller, and so may have control tokens.
    """

    def __init__(
        self,
        model: Path,
        index: Path | Index | None = None,
        *,
        search: Literal["auto", "beam", "exact"] = "auto",
        budget: int | None = None,
        memory_mib: int | None = None,
        blocked: Iterable[Name] = (),
        prompt: str | None = None,
        chat: bool | None = None,
        chat_variables: Mapping[str, Any] | None = None,
        suffix: str | None = None,
        max_tokens: int | None = None,
        truncate: bool | None = None,
        scoring: Literal["full", "allowed"] | None = None,
        precision: Literal["f32", "int8"] = "f32",
        base: Path | None = None,
        use_fast: bool | None = None,
        trusted_prompts: bool = False,
    ) -> None:
        flags = {
            "search": search,
            "budget": budget,
            "memory_mib": memory_mib,
            "blocked": names_of("blocked", blocked, ModelError),
            "prompt": prompt,
            "chat": chat,
            "chat_variables": dict(chat_variables or {}),
            "suffix": suffix,
            "max_tokens": max_tokens,
            "truncate": truncate,
            "scoring": scoring,
            "precision": precision,
            "base": None if base is None else _located(base),
            "use_fast": use_fast,
            "trusted_prompts": trusted_prompts,
        }
        if isinstance(index, str | os.PathLike):
            flags["index_file"] = index = os.path.abspath(index)
        elif index is not None:
            native_of(index)
            if index._token_map is not None:
                raise ModelError("a ready model has its own tokens: give the index without a map")
        recipe = _Recipe(uuid.uuid4(), _located(model), index, options_json(flags, ModelError))
        self._recipe = recipe
        self._native: _native.Retriever | None = _loaded.setdefault(recipe.key, recipe.load())

    @overload
    def retrieve(self, queries: Mapping[str, Any]) -> dict[str, Any]: ...

    @overload
    def retrieve(self, queries: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]: ...

    def retrieve(self, queries: Any) -> Any:
        """Answers a query, such as `{"history": ["22295"], "top_k": 5}`, or a list of them.

        An answer has `hits`, `proven`, `index_version` and `model_version`. A bad query gets
        `error` instead, and `field` if one field is at fault, and does not affect the other
        queries. Both answers and errors carry the query's `id`.
        """
        if isinstance(queries, Mapping):
            return self.retrieve([queries])[0]
        if isinstance(queries, str) or hasattr(queries, "columns"):
            kind = type(queries).__name__
            raise TypeError(f"expected a dictionary or a list of them, got {kind}")
        encoded = [_encode(query) for query in queries]
        lines = iter(self._model().retrieve([query for query in encoded if isinstance(query, str)]))
        return [_decode(next(lines)) if isinstance(query, str) else query for query in encoded]

    def __repr__(self) -> str:
        return f"Retriever({self._recipe.model!r})"

    def __getstate__(self) -> _Recipe:
        return self._recipe

    def __setstate__(self, recipe: _Recipe) -> None:
        # Loading waits for the first query: a pool hangs if unpickling its task fails.
        self._recipe, self._native = recipe, None

    def _model(self) -> _native.Retriever:
        if self._native is None:
            self._native = _loaded.get(self._recipe.key)
        if self._native is None:
            self._native = _loaded.setdefault(self._recipe.key, self._recipe.load())
            _kept.append(self._native)
        return self._native


def _located(name_or_folder: Path) -> str:
    """Makes a local path absolute, since another process may have another working folder."""
    name = os.fspath(name_or_folder)
    return os.path.abspath(name) if os.path.exists(name) else name


def _encode(query: object) -> str | dict[str, str]:
    """The query as JSON, or an error answer if it cannot be encoded."""
    if not isinstance(query, Mapping):
        return {"error": f"a query must be a dictionary, got {type(query).__name__}"}
    fields = []
    for field, value in query.items():
        try:
            fields.append(f"{to_json(str(field))}:{_field_json(field, value)}")
        except (TypeError, ValueError, ArithmeticError, RecursionError) as cause:
            own = {"id": query["id"]} if field != "id" and "id" in query else {}
            return {**own, "error": f"{field}: {cause}", "field": str(field)}
    return f"{{{','.join(fields)}}}"


def _field_json(field: object, value: object) -> str:
    if field == "boost" and isinstance(value, Mapping):
        # Pair by pair, so that 7 and "7" are refused and do not replace each other.
        pairs = (to_json({name_of("a key", name): value[name]}, False)[1:-1] for name in value)
        return f"{{{','.join(pairs)}}}"
    if field in ("allow", "exclude") and isinstance(value, AbstractSet):
        value = list(value)
    return to_json(value, allow_nan=False)


def _decode(line: str) -> dict[str, Any]:
    answer: dict[str, Any] = json.loads(line)
    if "error" in answer:
        # A place in JSON that the caller never saw.
        answer["error"] = re.sub(r" at line 1 column \d+$", "", answer["error"])
    return answer
