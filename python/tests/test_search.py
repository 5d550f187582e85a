import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT, OnGpu, Table

from burn_static import Index, ModelError, QueryError, Rules, search

VOCAB = 6
_rng = np.random.default_rng(1)
# Of different lengths, and some a prefix of another.
CODES = sorted({tuple(_rng.integers(0, VOCAB, _rng.integers(2, 5)).tolist()) for _ in range(120)})
IDS = {f"item{number}": list(codes) for number, codes in enumerate(CODES)}
NAMES = list(IDS)
INDEX = Index.build({name: {"sid": IDS[name], "price": n % 7} for n, name in enumerate(IDS)})
EVEN = Index.build({name: codes for name, codes in IDS.items() if len(codes) == 3})


def on_gpu(model, dtype=torch.float32):
    return lambda *step: OnGpu.of(torch.from_numpy(model(*step)).to(dtype))


@pytest.fixture(params=["host", "gpu"])
def place(request):
    return on_gpu if request.param == "gpu" else lambda model: model


def pairs(ranking):
    return [(hit.item, pytest.approx(hit.score, abs=1e-4)) for hit in ranking]


def best(scores, count):
    return sorted(scores.items(), key=lambda pair: -pair[1])[:count]


@pytest.mark.parametrize("how", [{"beam": len(IDS)}, {"exact": True}], ids=["beam", "exact"])
@pytest.mark.parametrize("scoring", ["full", "allowed"])
@pytest.mark.parametrize("penalty", [0, 1.5])
def test_the_hits_are_the_best_of_all_items(place, how, scoring, penalty):
    model, among = Table(VOCAB), list(IDS.values()) if scoring == "allowed" else None
    options = {"top_k": 8, "scoring": scoring, "length_penalty": penalty, **how}
    for query, ranking in enumerate(search(place(model), INDEX, batch=3, **options)):
        log_probs = {name: model.log_prob(query, codes, among) for name, codes in IDS.items()}
        scores = {name: log_probs[name] / len(IDS[name]) ** penalty for name in IDS}
        assert pairs(ranking) == best(scores, 8)
        assert ranking[0].log_prob == pytest.approx(log_probs[ranking[0].item], abs=1e-4)
        assert (ranking.proven, ranking[0].codes) == (8, IDS[ranking[0].item])


@pytest.mark.parametrize("how", [{"beam": len(IDS)}, {"exact": True}], ids=["beam", "exact"])
def test_each_query_has_its_own_rules(place, how):
    amounts = np.linspace(-3, 3, len(IDS))
    cheap = [name for number, name in enumerate(IDS) if number % 7 < 2]
    cases = [
        (None, NAMES, {}),
        (Rules(where="price < 2"), cheap, {}),
        (Rules(where=INDEX.filter(np.arange(len(IDS)) < 9)), NAMES[:9], {}),
        (Rules(where=INDEX.filter(iter(cheap)), exclude=[*cheap[:9], "gone"]), cheap[9:], {}),
        (Rules(allow=(name for name in NAMES[5:8])), NAMES[5:8], {}),
        (Rules(allow=[]), [], {}),
        (Rules(prefix=np.array([2])), [name for name in IDS if IDS[name][0] == 2], {}),
        (Rules(boost={"item3": 50, "item9": 40.5}), NAMES, {"item3": 50, "item9": 40.5}),
        (
            Rules(where="price < 2", boost_by=INDEX.boosts(amounts, "price < 2")),
            cheap,
            dict(zip(IDS, amounts, strict=True)),
        ),
    ]
    model = Table(VOCAB, queries=len(cases))
    rankings = search(place(model), INDEX, rules=[case[0] for case in cases], top_k=5, **how)
    for query, (ranking, (_, allowed, boosts)) in enumerate(zip(rankings, cases, strict=True)):
        scores = {name: model.log_prob(query, IDS[name]) + boosts.get(name, 0) for name in allowed}
        assert pairs(ranking) == best(scores, 5)


def test_the_hits_are_those_of_the_authors_code(retail):
    def model(tokens, parents):
        level = tokens.shape[1]
        query = np.repeat(np.arange(4), len(tokens) // 4)
        start = query * 1000003 + level * 10007 + (tokens[:, -1] if level else 0) * 4099 + 1
        h = (start[:, None] + np.arange(64)).astype(np.uint32) * np.uint32(2654435761)
        h = (h ^ (h >> 15)) * np.uint32(2246822519)
        return ((h ^ (h >> 13)) >> 8).astype(np.float32) / 2**21 - 4

    golden = json.loads((ROOT / "tests/golden/online-retail.json").read_text())
    for width, expected in golden["beams"].items():
        for ranking, hits in zip(
            search(model, retail, batch=4, beam=int(width)), expected, strict=True
        ):
            assert [hit.codes for hit in ranking] == [hit["tokens"] for hit in hits]


def test_an_exact_search_begins_again_with_the_queries_that_need_it(place):
    model = Table(VOCAB)
    rules = [Rules(allow=["item0"]), None, None]
    rankings = search(place(model), INDEX, rules=rules, top_k=2, exact=True)
    assert model.first_steps[0] == [0, 1, 2]
    assert len(model.first_steps) > 1 and all(0 not in it for it in model.first_steps[1:])
    assert [ranking.proven for ranking in rankings] == [1, 2, 2]

    spent = search(place(model), INDEX, batch=3, top_k=2, exact=True, budget=1)
    assert sum(ranking.proven for ranking in spent) < 6


def test_widths_set_the_rows_of_each_step(place):
    model, shapes = Table(VOCAB), []

    def watched(tokens, parents):
        shapes.append(tokens.shape)
        return model(tokens, parents)

    ranking = search(place(watched), EVEN, batch=2, beam=4, widths=[2, 3])[0]
    assert shapes == [(2, 0), (4, 1), (6, 2)]
    assert (ranking.rows, ranking.calls) == (6, 3)


def test_sampling_follows_the_seed_wherever_the_logits_are():
    def draw(place, **options):
        return [hit.item for hit in search(place(Table(VOCAB)), EVEN, beam=6, **options)[0]]

    first = draw(lambda model: model, seed=5, temperature=9)
    assert draw(on_gpu, seed=5, temperature=9) == first and len(set(first)) == 6
    assert draw(on_gpu, seed=6, temperature=9) != first
    assert draw(on_gpu, temperature=9) != draw(on_gpu, temperature=9)


@pytest.mark.parametrize(
    "token_map",
    [{"offsets": [1, 7, 13]}, {"table": np.arange(18).reshape(3, 6)[:, ::-1]}],
    ids=["offsets", "table"],
)
def test_the_model_sees_its_own_tokens_and_hits_keep_their_codes(place, token_map):
    def tokens(codes):
        if "table" in token_map:
            return [token_map["table"][level, code] for level, code in enumerate(codes)]
        return [offset + code for offset, code in zip(token_map["offsets"], codes, strict=True)]

    model, index = Table(19), pickle.loads(pickle.dumps(EVEN.with_token_map(**token_map)))
    ranking = search(place(model), index, top_k=4, exact=True)[0]
    assert pairs(ranking) == best({it: model.log_prob(0, tokens(IDS[it])) for it in EVEN}, 4)
    assert ranking[0].codes == IDS[ranking[0].item]


def last_position(logits):
    return torch.from_numpy(np.stack([logits + 9, -logits, logits], 1))[:, -1]


def misaligned(logits):
    return np.frombuffer(b"\0" + logits.tobytes(), np.float32, offset=1).reshape(logits.shape)


@pytest.mark.parametrize("how", [{"beam": 7}, {"exact": True}], ids=["beam", "exact"])
@pytest.mark.parametrize(
    "convert",
    [
        lambda logits: logits.astype(np.float16),
        lambda logits: logits.astype(np.float64),
        np.asfortranarray,
        lambda logits: logits[::-1].copy()[::-1],
        lambda logits: np.repeat(logits, 2, 1)[:, ::2],
        misaligned,
        last_position,
        lambda logits: last_position(logits).bfloat16(),
        lambda logits: torch.from_numpy(logits).requires_grad_(),
        lambda logits: OnGpu.of(torch.from_numpy(logits).half()),
        lambda logits: OnGpu.of(torch.from_numpy(logits).bfloat16()),
        lambda logits: OnGpu.of(torch.from_numpy(logits + 2.0**18)),
    ],
)
def test_logits_may_have_any_float_type_and_layout(convert, how):
    model = Table(VOCAB)
    # Every type holds these exactly.
    model.logits = np.round(model.logits * 16) / 16
    got = search(lambda *step: convert(model(*step)), INDEX, batch=3, **how)
    for ranking, expected in zip(got, search(model, INDEX, batch=3, **how), strict=True):
        assert pairs(ranking) == [(hit.item, hit.score) for hit in expected]


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) >> 10


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("make", "is_copied"),
    [
        (lambda rows, vocab: np.ones((rows, vocab), np.float32), False),
        (lambda rows, vocab: np.broadcast_to(np.ones(vocab, np.float32), (rows, vocab)), False),
        (lambda rows, vocab: torch.ones(rows, vocab, dtype=torch.bfloat16), False),
        (lambda rows, vocab: torch.ones(rows, 2, vocab)[:, -1], False),
        (lambda rows, vocab: torch.ones(vocab, rows).T, True),
    ],
)
def test_only_logits_whose_rows_are_in_pieces_are_copied(make, is_copied, exact):
    index, logits = Index.build([[1], [2]]), make(64, 1 << 19)
    # This forgets the peak so far.
    Path("/proc/self/clear_refs").write_text("5")
    before = peak_megabytes()
    assert len(search(lambda tokens, parents: logits, index, batch=64, exact=exact)[63]) == 2
    # A copy takes 64 MiB or more.
    assert (peak_megabytes() - before > 32) == is_copied


def test_only_the_childrens_numbers_leave_a_gpu():
    model, index = Table(300, queries=1, levels=2), Index.build([[5, 1], [5, 2], [9, 3]])
    OnGpu.crossed = 0
    assert len(search(on_gpu(model), index)[0]) == 3
    # Five edges, and two numbers for each of three rows.
    assert (OnGpu.crossed, model.first_steps) == (5 + 2 * 3, [[0]])


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_faulty_logit_fails_its_own_query(place, fault):
    model = Table(VOCAB + 1)
    # No ID has this token, but it counts in the whole row.
    model.logits[1, 1, :, VOCAB] = fault
    model.logits[2] = -np.inf
    good, bad, unreachable = search(place(model), INDEX, batch=3)
    assert (len(good), good.error, unreachable.hits) == (10, None, [])
    assert isinstance(bad.error, ModelError)
    for read in (list, len, lambda it: it.proven, lambda it: it[0]):
        with pytest.raises(ModelError, match="query 1 .* at level 1"):
            read(bad)


def test_a_module_gets_tensors_and_no_gradients():
    class Bigram(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.table = torch.nn.Embedding(VOCAB, VOCAB)

        def forward(self, tokens, parents):
            assert not torch.is_grad_enabled() and parents.dtype == torch.int64
            return self.table(torch.nn.functional.pad(tokens, (1, 0)))[:, -1]

    model = Bigram()
    expected = [(hit.item, hit.score) for hit in search(model, INDEX)[0]]
    assert pairs(search(model.forward, INDEX, device=torch.device("cpu"))[0]) == expected
    assert len(expected) == 10 and torch.is_grad_enabled()


def test_tokens_and_parents_go_to_the_device_that_is_named():
    def model(tokens, parents):
        assert tokens.is_meta and parents.is_meta
        return np.zeros((len(tokens), VOCAB))

    assert len(search(model, EVEN, device="meta")[0]) == 10


def test_a_hit_has_every_item_of_its_id_and_a_ranking_the_skipped_names():
    index = Index.build([{"sku": name, "sid": [1], "price": 2} for name in ("a", "b", "c")])
    rules = Rules(allow=["c", "b", "x"], boost={"x": 1, "y": 1})
    ranking = search(Table(2), index, rules=rules)[0]
    assert (ranking[-1].item, ranking[:1][0].items) == ("b", ["b", "c"])
    assert (ranking[0].attributes, ranking.unknown_items) == ({"price": 2}, ["x", "y"])
    assert search(Table(2), index, batch=0) == []


def test_rankings_pickle_with_their_errors():
    model = Table(VOCAB)
    model.logits[1] = np.nan
    good, bad = pickle.loads(pickle.dumps(search(model, INDEX, batch=2)))
    assert good.hits == search(model, INDEX)[0].hits and len(good) == 10
    assert isinstance(bad.error, ModelError)


def test_a_series_must_be_in_the_order_of_the_items():
    for labels in (None, NAMES):
        prices = pd.Series(np.arange(len(IDS)) % 7, labels)
        assert len(INDEX.filter(prices < 2)) == len(INDEX.filter("price < 2"))
        for prepare in (INDEX.filter, INDEX.boosts):
            with pytest.raises(QueryError, match="index's order"):
                prepare(prices.sort_values() < 2)


def test_the_models_own_exception_passes_through():
    def model(tokens, parents):
        return {}["missing"]

    with pytest.raises(KeyError, match="missing") as caught:
        search(model, INDEX)
    assert caught.traceback[-1].name == "model" and torch.is_grad_enabled()


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("logits", "message"),
    [
        (None, "got NoneType"),
        ([[0.0] * VOCAB], "got list"),
        (np.zeros((1, VOCAB), np.int16), "int16"),
        (np.zeros((1, VOCAB), ">f4"), ">f4"),
        (torch.zeros(1, VOCAB, dtype=torch.int16), "int16"),
        (np.zeros(VOCAB), r"\[6\]"),
        (np.zeros((0, VOCAB)), r"\[0, 6\]"),
        (np.zeros((2, VOCAB)), r"\[2, 6\]"),
        (np.zeros((1, 2)), r"\[1, 2\]"),
        (OnGpu.of(torch.zeros(1, 2)), r"\[1, 2\]"),
        (OnGpu.of(torch.zeros(1, 1, VOCAB)), r"\[1, 1, 6\]"),
    ],
)
def test_unsuitable_logits_are_described(logits, message, exact):
    with pytest.raises(ModelError, match=message):
        search(lambda tokens, parents: logits, INDEX, exact=exact)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"beam": 0}, "beam width"),
        (lambda: {"beam": -1}, "beam must be"),
        (lambda: {"beam": 2.5}, "beam must be"),
        (lambda: {"beam": 2, "top_k": 3}, "top_k"),
        (lambda: {"widths": [0]}, "width"),
        (lambda: {"batch": 10**9}, "a batch has up to"),
        (lambda: {"batch": 2, "rules": [None]}, "each of 2"),
        (lambda: {"scoring": "all"}, "scoring"),
        (lambda: {"length_penalty": float("nan")}, "penalty"),
        (lambda: {"temperature": 0}, "temperature"),
        (lambda: {"seed": 1}, "is a prefix of another"),
        (lambda: {"seed": 1, "exact": True}, "do not go with"),
        (lambda: {"budget": 9}, "need exact=True"),
        (lambda: {"budget": 0, "exact": True}, "budget"),
        (lambda: {"rules": [{"where": "price < 2"}]}, "expected Rules"),
        (lambda: {"rules": Rules(where="prise < 2")}, "prise"),
        (lambda: {"rules": Rules(where=["item0"])}, "Index.filter"),
        (lambda: {"rules": Rules(where=EVEN.filter([]))}, "another index"),
        (lambda: {"rules": Rules(where=INDEX.filter([True]))}, "got one of 1|but"),
        (lambda: {"rules": Rules(where=INDEX.filter(["gone"]))}, "gone"),
        (lambda: {"rules": Rules(exclude="item0")}, "must be a list"),
        (lambda: {"rules": Rules(allow=pd.DataFrame({"sku": NAMES}))}, "got DataFrame"),
        (lambda: {"rules": Rules(prefix={2, 1})}, "in order"),
        (lambda: {"rules": Rules(allow=[1.0])}, "a string or an integer"),
        (lambda: {"rules": Rules(prefix=[-1])}, "prefix"),
        (lambda: {"rules": Rules(boost={"item0": 1e9})}, "item0"),
        (lambda: {"rules": Rules(boost={"item0": 1}), "length_penalty": 1}, "do not go with"),
        (lambda: {"rules": Rules(boost_by=[1.0])}, "Index.boosts"),
        (lambda: {"rules": Rules(boost_by=INDEX.boosts([1.0]))}, "there are 1"),
    ],
)
def test_a_bad_option_or_rule_is_named(options, message):
    with pytest.raises(QueryError, match=message):
        list(search(Table(VOCAB), INDEX, **options())[0])
