import copy
import types

import numpy as np
import pytest
import torch
import transformers
from support import DEVICE, OnGpu

from burn_static import Index, ModelError, QueryError, Rules
from burn_static.transformers import LogitsProcessor, _tree, generate

PAD, END, VOCAB = 0, 1, 40
_rng = np.random.default_rng(2)
CODES = sorted({tuple(_rng.integers(3, 12, _rng.integers(1, 5)).tolist()) for _ in range(150)})
IDS = {f"item{number}": [*codes, END] for number, codes in enumerate(CODES)}
INDEX = Index.build(IDS)
PROMPTS = [[5, 20, 21, 22, 9], [30, 4], [7, 7, 33]]
TOKENS = {"vocab_size": VOCAB, "pad_token_id": PAD, "eos_token_id": END, "bos_token_id": 2}
LAYERS = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
DECODER = {"intermediate_size": 32, "num_key_value_heads": 1, "initializer_range": 0.3}
CONFIGS = {
    "llama": LAYERS | DECODER,
    "gpt2": LAYERS | {"initializer_range": 0.3},
    "gemma": LAYERS | DECODER | {"head_dim": 8},
    "gpt_neox": LAYERS | DECODER,
    "qwen2": LAYERS | DECODER | {"attn_implementation": "eager"},
    "qwen3": LAYERS | DECODER | {"head_dim": 8},
    "mistral": LAYERS | DECODER | {"sliding_window": None},
    "mistral windowed": LAYERS | DECODER | {"sliding_window": 3},
    "bloom": LAYERS | {"initializer_range": 0.3},
    "mamba": {"hidden_size": 16, "num_hidden_layers": 2, "state_size": 4},
    "t5": {"d_model": 16, "d_kv": 8, "d_ff": 32, "num_layers": 2, "decoder_start_token_id": PAD},
    "bart": {"d_model": 16, "encoder_layers": 1, "decoder_layers": 2, "init_std": 0.3}
    | {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "forced_eos_token_id": None},
}


def tiny(kind):
    if kind == "mamba" and transformers.__version__.startswith("4."):
        pytest.skip("its cache cannot be reordered there")
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind.split()[0], **TOKENS, **CONFIGS[kind])
    if config.is_encoder_decoder:
        return transformers.AutoModelForSeq2SeqLM.from_config(config).eval()
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def padded(prompts, side="left"):
    rows = [torch.tensor(prompt) for prompt in prompts]
    tokens = torch.nn.utils.rnn.pad_sequence(rows, True, PAD, side)
    return {"input_ids": tokens, "attention_mask": (tokens != PAD).long()}


def generated(model, prompts, processor, **options):
    inputs = padded(prompts, "right" if model.config.is_encoder_decoder else "left")
    processors = [processor] if processor else None
    sequences = model.generate(**inputs, logits_processor=processors, max_new_tokens=8, **options)
    return sequences[:, 1 if model.config.is_encoder_decoder else inputs["input_ids"].shape[1] :]


def spelled(rows):
    """Without the processor's help."""
    names = {tuple(codes): name for name, codes in IDS.items()}
    return [names[tuple(row[: row.index(END) + 1])] for row in rows.tolist()]


def inputs_of(module):
    """A list that gets the tokens of each call."""
    read = []
    module.register_forward_pre_hook(
        lambda _, args, kwargs: read.append(kwargs["input_ids"].tolist()), with_kwargs=True
    )
    return read


@torch.no_grad()
def log_prob(model, prompt, codes):
    """Alone, without padding or a cache."""
    if model.config.is_encoder_decoder:
        logits = model(input_ids=torch.tensor([prompt]), labels=torch.tensor([codes])).logits[0]
    else:
        logits = model(torch.tensor([prompt + codes[:-1]])).logits[0, -len(codes) :]
    return logits.log_softmax(1)[range(len(codes)), codes].sum().item()


@pytest.mark.parametrize("kind", ["llama", "t5"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_beams": 12, "num_return_sequences": 12},
        {"do_sample": True, "num_return_sequences": 9},
    ],
    ids=["greedy", "beams", "sampling"],
)
def test_the_processor_gives_the_sequences_of_a_callback(kind, options):
    model = tiny(kind)
    start = 1 if kind == "t5" else 5

    def allowed(_, tokens):
        prefix = tokens[start:].tolist()
        longer = [it for it in IDS.values() if len(it) > len(prefix)]
        return [it[len(prefix)] for it in longer if it[: len(prefix)] == prefix] or [END]

    torch.manual_seed(1)
    expected = generated(model, PROMPTS, None, prefix_allowed_tokens_fn=allowed, **options)
    for length in (None, start):
        torch.manual_seed(1)
        processor = LogitsProcessor(INDEX, END, prompt_length=length)
        got = generated(model, PROMPTS, processor, **options)
        assert got.tolist() == expected.tolist()
        assert processor.items(got) == [[name] for name in spelled(got)]


@pytest.mark.parametrize(
    "config",
    [
        {"top_k": 1},
        {"top_k": 3, "top_p": 0.5, "temperature": 0.2},
        {"top_p": 0.01},
        {"top_k": 3, "top_p": 0.8, "num_beams": 4},
        {"min_new_tokens": 7},
        {"suppress_tokens": list(range(12))},
        {"no_repeat_ngram_size": 1, "forced_bos_token_id": 2},
    ],
    ids=str,
)
def test_a_generation_config_cannot_lead_out_of_the_index(config):
    model = tiny("llama")
    model.generation_config.update(do_sample=True, **config)
    assert len(spelled(generated(model, PROMPTS * 8, LogitsProcessor(INDEX, END)))) == 24


def test_a_top_k_before_the_processor_cannot_either():
    processors = [transformers.TopKLogitsWarper(1), LogitsProcessor(INDEX, END)]
    options = {"logits_processor": processors, "do_sample": True, "max_new_tokens": 8}
    assert len(spelled(tiny("llama").generate(**padded(PROMPTS * 8), **options)[:, 5:])) == 24


def test_one_processor_serves_call_after_call():
    model, processor = tiny("llama"), LogitsProcessor(INDEX, [END])
    first = [5, 20]
    answer = generated(model, [first], processor)[0].tolist()
    # The last one's whole output, a longer turn, the same again, a token more, and another batch.
    turns = [first + answer, first + answer + [30, 31], first, first, [*first, 30]]
    for prompts in [*([turn] for turn in turns), PROMPTS]:
        expected = generated(model, prompts, LogitsProcessor(INDEX, END))
        assert spelled(generated(model, prompts, processor)) == spelled(expected)


@pytest.mark.parametrize("length", [2, 3])
def test_a_history_may_grow_by_the_last_item(length):
    model, processor = tiny("llama"), LogitsProcessor(Index.build([[3, 4], [5, 6]]), END)
    history = torch.tensor([[7, 8]])
    for _ in range(3):
        output = model.generate(history, logits_processor=[processor], max_new_tokens=length)
        item = output[:, history.shape[1] :][:, :2]
        assert item.tolist() in ([[3, 4]], [[5, 6]])
        history = torch.cat([history, item], 1)
    assert copy.deepcopy(processor).items([[5, 6]]) == [["1"]]


def test_assisted_decoding_stays_in_the_index():
    model, prompt = tiny("llama"), [3, 4, 30, 5, 6, 31, 7, 8, 9, 32, 10, 11, 33, 3]
    expected = generated(model, [prompt], LogitsProcessor(INDEX, END))
    for helper in [{"prompt_lookup_num_tokens": 3}, {"assistant_model": tiny("gpt2")}]:
        got = generated(model, [prompt], LogitsProcessor(INDEX, END), **helper)
        assert spelled(got) == spelled(expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_end_token_follows_ids_that_have_none(dtype):
    index = Index.build({"short": [0], "long": [0, 1]}).with_token_map(offsets=[10, 20])
    processor = LogitsProcessor(index, END, prompt_length=0)

    def allowed(*tokens):
        scores = torch.ones(1, VOCAB, dtype=dtype)
        masked = processor(torch.tensor([tokens], dtype=torch.long), scores)
        assert scores.min() == 1 and masked.dtype == dtype
        return (masked[0] == 1).nonzero().flatten().tolist()

    assert [allowed(), allowed(10), allowed(10, 21), allowed(9)] == [[10], [END, 21], [END], [END]]
    rows = [[10, END, PAD], [10, 21, END], [10, 22, END], [END, END, END], [-1, 2**40, 0]]
    assert processor.items(rows) == [["short"], ["long"], [], [], []]
    assert LogitsProcessor(INDEX, END).items([IDS["item0"][:-1]]) == [[]]
    with pytest.raises(ModelError, match="token 10 is allowed, but the model has 8"):
        processor(torch.zeros(1, 0, dtype=torch.long), torch.ones(1, 8))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_scores_that_are_kept_or_changed_affect_no_other_step(mode):
    processor = LogitsProcessor(Index.build([[3, 4], [5, 6], [7, 8]]), END, prompt_length=0)

    def step(token):
        return processor(torch.tensor([[token]]), torch.ones(1, VOCAB))

    def allowed(scores):
        return scores.isfinite().nonzero()[:, -1].tolist()

    with mode():
        first = step(3).data_ptr()
        again = step(5)
        assert (again.data_ptr(), allowed(again)) == (first, [6])
        kept = again.detach()[0]
        del again
        step(3)[0, 9] = 0
        assert [allowed(step(7)), allowed(step(3)), allowed(kept)] == [[8], [4], [6]]


@pytest.mark.parametrize("kind", CONFIGS)
@pytest.mark.parametrize(("side", "shared"), [("left", 0), ("right", 0), ("left", 20)])
def test_generate_scores_as_the_model_does(kind, side, shared):
    model, prompts = tiny(kind), [[*range(10, 10 + shared), *prompt] for prompt in PROMPTS]
    # The first query ends before the others.
    rules = [Rules(allow=[name for name in IDS if len(IDS[name]) == 2]), None, None]
    rankings = generate(model, INDEX, **padded(prompts, side), beam=20, rules=rules)
    for prompt, ranking in zip(prompts, rankings, strict=True):
        expected = [log_prob(model, prompt, IDS[hit.item]) for hit in ranking]
        assert [hit.score for hit in ranking] == pytest.approx(expected, abs=1e-4)
    assert [len(ranking) for ranking in rankings] == [len(rules[0].allow), 20, 20]


def test_every_architecture_of_the_faster_way_is_tested():
    assert all(_tree.suits(tiny(kind).config) for kind in _tree.ARCHITECTURES)


@pytest.mark.parametrize(
    "options", [{}, {"scoring": "allowed"}, {"seed": 3}, {"length_penalty": 2}], ids=str
)
def test_the_faster_way_finds_the_same_hits_and_reads_a_shared_start_once(options, monkeypatch):
    model, prompts = tiny("llama"), [[*range(10, 30), *prompt] for prompt in PROMPTS]
    read = inputs_of(model)
    got = generate(model, INDEX, **padded(prompts), beam=4, **options)
    assert [np.shape(tokens) for tokens in read[:2]] == [(1, 20), (3, 5)]
    monkeypatch.setattr(_tree, "ARCHITECTURES", ())
    expected = generate(model, INDEX, **padded(prompts), beam=4, **options)
    assert [[hit.item for hit in it] for it in got] == [[hit.item for hit in it] for it in expected]


def test_levels_with_few_prefixes_share_a_call():
    model, index = tiny("llama"), Index.build([[3, 4, 5, 6, END], [7, 8, END]])
    read = inputs_of(model)
    assert len(generate(model, index, [[9, 9]])[0]) == 2
    assert [np.shape(tokens) for tokens in read] == [(1, 2), (1, 6)]


@pytest.mark.parametrize("kind", ["llama", "bloom", "t5"])
@pytest.mark.parametrize("is_on_gpu", [False, True])
def test_generate_proves_the_best_and_computes_each_prompt_once(kind, is_on_gpu):
    model, allowed = tiny(kind), [["item3"], list(IDS), list(IDS)[40:]]
    expected = [
        sorted(names, key=lambda name: -log_prob(model, prompt, IDS[name]))[:3]
        for prompt, names in zip(PROMPTS, allowed, strict=True)
    ]
    reader, side = (model.get_encoder(), "right") if kind == "t5" else (model, "left")
    read = inputs_of(reader)
    if is_on_gpu:
        model.to(DEVICE).lm_head.register_forward_hook(lambda _, args, logits: OnGpu.of(logits))
    rules = [Rules(allow=names) for names in allowed]
    rankings = generate(model, INDEX, **padded(PROMPTS), rules=rules, top_k=3, exact=True)
    assert [[hit.item for hit in ranking] for ranking in rankings] == expected
    assert sum(tokens == padded(PROMPTS, side)["input_ids"].tolist() for tokens in read) == 1


def test_without_a_mask_the_pad_token_is_padding():
    model, inputs = tiny("llama"), padded(PROMPTS)
    expected = [ranking.hits for ranking in generate(model, INDEX, **inputs)]
    assert [ranking.hits for ranking in generate(model, INDEX, inputs["input_ids"])] == expected


def test_generate_names_what_is_wrong():
    model = tiny("llama")
    with pytest.raises(QueryError, match="'num_beams' is no option"):
        generate(model, INDEX, **padded(PROMPTS), num_beams=3)
    with pytest.raises(QueryError, match="prompt 1 has no tokens"):
        generate(model, INDEX, [[5], [0]], [[1], [0]])
    with pytest.raises(QueryError, match=r"\[prompts, tokens\]"):
        generate(model, INDEX, [5, 6])
    model.active_peft_config = types.SimpleNamespace(is_prompt_learning=True)
    with pytest.raises(ModelError, match="prompt and prefix tuning"):
        generate(model, INDEX, [[5]])
