"""Writes tests/checkpoints/data: tiny random checkpoints, and what `transformers` makes of them.

Run it once with `transformers` 4 and once with 5. The tests only read its output.
"""

import json
import shutil
import string
from pathlib import Path

import torch
import transformers as hf
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

VERSION = hf.__version__.split(".")[0]
DATA = Path(__file__).parent / "data"
TITLES = [
    "paris", "paris metro", "paris opera", "part", "rome", "roman empire", "romeo", "oslo",
    "the louvre", "the nile", "a", "zebra crossing in the rain",
]  # fmt: skip
# Three share a start, one is the start of another, and one is there twice.
START = "name the place that this is about\n"
QUERIES = [START + "the louvre\n", "x", START + "the longest river \n", START, "x"]
# It takes a decoder-only model more than one call.
LONG_QUERY = "".join(f"{number} " for number in range(160))
TAGS = [f"<{level}_{code}>" for level in "abcd" for code in range(3)]
MERGES = [("t", "h"), ("th", "e"), ("r", "o"), ("ro", "m"), ("a", "r"), ("p", "ar"), ("i", "s")]
CHAT = """{% for message in messages %}
    {% if message.role == 'user' and not message.content.startswith('system') %}
<|im_start|>{{ message.role }}
{{ message.content | trim }}{{ eos_token }}
    {% endif %}
{% endfor %}
{% if add_generation_prompt %}
<|im_start|>assistant
    {% if enable_thinking is false %}
<think>
    {% endif %}
{% endif %}
"""


def bpe(alphabet, space, **settings):
    merges = [*MERGES, (space, "the"), (space, "rom")]
    pieces = [*alphabet, *(first + second for first, second in merges)]
    return Tokenizer(models.BPE({it: id_ for id_, it in enumerate(pieces)}, merges, **settings))


def byte_level():
    made = bpe([*string.ascii_letters, *string.digits, *string.punctuation, "Ġ", "Ċ"], "Ġ")
    made.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    made.decoder = decoders.ByteLevel()
    return made


def tokenizer(family):
    """Of the kind that each family has."""
    if family == "mt5":
        made = Tokenizer.from_file(str(DATA.parents[1] / "t5/data/original/tokenizer.json"))
        roles = {"eos_token": "</s>", "pad_token": "<pad>"}
    elif family == "llama":
        alphabet = ["<unk>", "<s>", "</s>", *string.printable[:94], "▁", "\n"]
        made = bpe(alphabet, "▁", unk_token="<unk>")
        made.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
        made.decoder = decoders.Metaspace(prepend_scheme="first")
        made.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
        roles = {"bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}
    elif family == "bart":
        made = byte_level()
        made.add_special_tokens(["<s>", "</s>"])
        ends = [(token, made.token_to_id(token)) for token in ("</s>", "<s>")]
        made.post_processor = processors.RobertaProcessing(*ends, add_prefix_space=False)
        roles = {"bos_token": "<s>", "eos_token": "</s>"}
    else:
        made = byte_level()
        made.add_special_tokens(["<|endoftext|>", "<|im_start|>", "<|im_end|>"])
        made.add_tokens(["<think>", "<|sid_begin|>", "<|sid_end|>"])
        roles = {"eos_token": "<|im_end|>", "chat_template": CHAT}
    made.add_tokens(TAGS)
    return hf.PreTrainedTokenizerFast(tokenizer_object=made, **roles)


def configs():
    """Every vocabulary is larger than its tokenizer's."""
    decoder = {"vocab_size": 128, "hidden_size": 16, "intermediate_size": 24}
    decoder |= {"num_hidden_layers": 2, "num_attention_heads": 4, "max_position_embeddings": 1024}
    llama3 = {"rope_type": "llama3", "factor": 8.0, "original_max_position_embeddings": 48}
    llama3 |= {"low_freq_factor": 1.0, "high_freq_factor": 4.0}
    bart = {"vocab_size": 128, "d_model": 12, "max_position_embeddings": 64, "encoder_layers": 1}
    bart |= {"decoder_layers": 2, "encoder_ffn_dim": 20, "decoder_ffn_dim": 24}
    bart |= {"encoder_attention_heads": 2, "decoder_attention_heads": 3}
    mt5 = {"vocab_size": 56, "d_model": 16, "d_kv": 4, "d_ff": 24, "num_layers": 2, "num_heads": 3}
    grouped = {"num_key_value_heads": 2}
    return {
        "llama": hf.LlamaConfig(
            **decoder, **grouped, head_dim=10, rope_theta=200.0, rope_scaling=llama3
        ),
        "llama-biased": hf.LlamaConfig(
            **decoder,
            attention_bias=True,
            mlp_bias=True,
            tie_word_embeddings=True,
            hidden_act="gelu",
            rope_scaling={"rope_type": "linear", "factor": 2.0},
        ),
        "qwen2": hf.Qwen2Config(
            **decoder, num_key_value_heads=1, tie_word_embeddings=True, rope_theta=1e6
        ),
        "qwen3": hf.Qwen3Config(**decoder, **grouped, head_dim=8, attention_bias=VERSION == "4"),
        "bart": hf.BartConfig(**bart, decoder_start_token_id=7),
        "bart-untied": hf.BartConfig(
            **bart, tie_word_embeddings=False, scale_embedding=True, activation_function="relu"
        ),
        "mt5": hf.MT5Config(**mt5),
        "mt5-tied": hf.MT5Config(**mt5, tie_word_embeddings=True),
    }


def model(name, config):
    kind = hf.AutoModelForSeq2SeqLM if config.is_encoder_decoder else hf.AutoModelForCausalLM
    made = kind.from_config(config).eval()
    if name == "mt5":
        made.lm_head.weight = torch.nn.Parameter(made.lm_head.weight.clone())
    # A new model's biases are 0 and its scales 1, which would hide a fault in either.
    for part, weight in made.state_dict().items():
        weight.copy_((torch.randn_like(weight) / 3 + ("norm" in part)).bfloat16())
    return made


def scores(made, prompt, ids):
    """Each ID's log-probability over the whole vocabulary, and over the allowed tokens."""
    full, allowed = [], []
    for id_ in ids:
        if made.config.is_encoder_decoder:
            shifted = torch.tensor([[made.config.decoder_start_token_id, *id_[:-1]]])
            logits = made(torch.tensor([prompt]), decoder_input_ids=shifted).logits[0].double()
        else:
            logits = made(torch.tensor([prompt + id_[:-1]])).logits[0, len(prompt) - 1 :].double()
        mask = torch.full_like(logits, -torch.inf)
        for level in range(len(id_)):
            mask[level, [other[level] for other in ids if other[:level] == id_[:level]]] = 0
        for sums, values in (full, logits), (allowed, logits + mask):
            sums.append(round(values.log_softmax(-1)[range(len(id_)), id_].sum().item(), 5))
    return {"prompt": prompt, "full": full, "allowed": allowed}


def bare(words, text):
    return words(text, add_special_tokens=False).input_ids


def by_title(made, words, titles, queries):
    if made.config.is_encoder_decoder:
        ids = words(titles).input_ids
    else:
        ids = [[*bare(words, title), words.eos_token_id] for title in titles]
    answers = []
    for text in queries:
        prompt = words(text.strip() if made.config.model_type == "mt5" else text).input_ids
        answers.append({"query": {"text": text}} | scores(made, prompt, ids))
    return {"items": [[title, title] for title in titles], "ids": ids, "answers": answers}


def projects(loaded):
    """The prompts of docs/prompts.md, spelled without Jinja. Item `n` is the n-th of the IDs."""

    def case(name, ids, spell, prompt, query):
        made, words = loaded[name]
        tokens = [spell(words, id_) for id_ in ids]
        answer = {"query": query} | scores(made, prompt(words), tokens)
        items = [[str(item), id_] for item, id_ in enumerate(ids)]
        return {"model": name, "items": items, "ids": tokens, "answers": [answer]}

    def ended(words, text):
        return [*bare(words, text), words.eos_token_id]

    def chat(words):
        history = "".join(f"<|sid_begin|>{three[item]}<|sid_end|>" for item in seen)
        message = {"role": "user", "content": f"Watched: {history}\nWhat next?"}
        text = words.apply_chat_template(
            [message], tokenize=False, add_generation_prompt=True, enable_thinking=False
        )
        return bare(words, text + "<|sid_begin|>")

    four = [f"<a_{n % 3}><b_{n // 3}><c_{n % 2}><d_{n * 2 % 3}>" for n in range(7)]
    three, seen = [id_[:15] for id_ in four], [n * 5 % 7 for n in range(23)]
    query = {"history": [str(item) for item in seen]}
    last_20 = "".join(four[item] for item in seen[-20:])
    lc_rec = f"Bought: {', '.join(four[item] for item in seen)}\n\n### Response:"
    mini = f"Bought: {', '.join(three[item] for item in seen)}\n\n### Response:\n"
    mention = "a tower in [START_ENT] paris [END_ENT]"
    return {
        "LETTER": case("mt5", four, ended, lambda words: words(last_20).input_ids, query),
        "LC-Rec": case("llama", four, ended, lambda words: words(lc_rec).input_ids, query),
        "MiniOneRec": case(
            "qwen2",
            three,
            lambda words, id_: ended(words, id_ + "\n"),
            lambda words: words(mini).input_ids,
            query,
        ),
        "OpenOneRec": case("qwen3", three, bare, chat, query),
        "GENRE": case(
            "bart",
            TITLES,
            lambda words, title: ended(words, " " + title),
            lambda words: words(mention).input_ids,
            {"text": mention},
        ),
    }


def smollm():
    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    made = hf.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    words = hf.AutoTokenizer.from_pretrained(name)
    titles = ["Paris", "Paris Hilton", "Louvre", "Portuguese language", "São Paulo", "1984", "東京"]
    questions = ["where is the louvre?", "which language do they speak in brazil?", "mars?"]
    queries = [f"Question: {question}\nWikipedia title:\n" for question in questions]
    found = by_title(made, words, titles, queries)
    message = {"role": "user", "content": questions[0]}
    text = words.apply_chat_template([message], tokenize=False, add_generation_prompt=True)
    chat = {"query": {"text": questions[0]}} | scores(made, bare(words, text), found["ids"])
    return found | {"model": name, "chat": [chat]}


def write(path, value):
    path.write_text(json.dumps(value, separators=(",", ":")) + "\n")


@torch.no_grad()
def main():
    torch.manual_seed(int(VERSION))
    shutil.rmtree(DATA / f"v{VERSION}", ignore_errors=True)
    loaded = {}
    for name, config in configs().items():
        made, words = loaded[name] = model(name, config), tokenizer(name.split("-")[0])
        folder = DATA / f"v{VERSION}" / name
        words.save_pretrained(folder)
        words.backend_tokenizer.save(str(folder / "tokenizer.json"), pretty=False)
        queries = QUERIES if config.is_encoder_decoder else [*QUERIES, LONG_QUERY]
        write(folder / "expected.json", by_title(made, words, TITLES, queries))
    if VERSION == "5":
        write(DATA / "projects.json", projects(loaded))
        write(DATA / "smollm.json", smollm())
    # Last, because this also rounds the rotary frequencies.
    for name, (made, _) in loaded.items():
        made.bfloat16().save_pretrained(DATA / f"v{VERSION}" / name)


if __name__ == "__main__":
    main()
