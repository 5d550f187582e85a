"""Writes tests/checkpoints/data/slow: tiny checkpoints that have only a slow tokenizer's files.

Run it with `transformers` 4, since version 5 has no slow classes. The tests only read its output.
"""

import io
import json
import random
import shutil
import tempfile
from pathlib import Path

import sentencepiece
import torch
import transformers as hf
from record import DATA, QUERIES, TAGS, TITLES, by_title, configs, model, write
from tokenizers import ByteLevelBPETokenizer
from transformers.convert_slow_tokenizer import import_protobuf

SLOW = DATA / "slow"
# SentencePiece's own table of replacements has 240 KB.
RULES = {"\n": " ", "\t": " ", "\xa0": " ", "\u2581": " ", "\ufb01": "fi", "e\u0301": "\xe9"}
TEXTS = [
    "<a_1><b_2>", "<a_1> <b_2>", "<a_1>, <b_2>,<c_0>  <d_1>", "seen <a_1><b_2>, then rome",
    "<a_1>rome <b_2> oslo<c_0>\nparis <d_0>\n the nile", "the  louvre   is\tin\n\nparis",
    "  rome", " rome ", "\nrome\n", " <a_1><b_2> ", "caf\xe9 cafe\u0301 \ufb01le\xa0\u6771\u4eac!",
    "1984, it's 2001's", "ROME IT'S", "a</s>b </s> c", "rome </s>", "<s>rome<unk> <pad> oslo",
    "</s> rome", "a <mask> b<mask>c", "x <extra_id_0> y<extra_id_2>z", "<|endoftext|> a<|endoftext|>",
    "a \u2581b\u2581", "a <0x41> b", "a [L] b [R] c[L][R]d", "the" + " " * 9 + "end",
]  # fmt: skip
# Each is a folder, the settings that replace its own, and whether it is saved as before 4.34.
VARIANTS = [
    ("t5", {}, False),
    ("t5", {}, True),
    ("t5", {"legacy": False}, False),
    ("t5", {"legacy": False, "add_prefix_space": False}, False),
    ("llama", {}, False),
    ("llama", {}, True),
    ("llama", {"legacy": False}, False),
    ("llama", {"legacy": False, "add_prefix_space": None}, False),
    ("llama", {"add_bos_token": False, "add_eos_token": True}, False),
    ("bart", {}, False),
    ("bart", {}, True),
    ("bart", {"add_prefix_space": True, "tokenizer_class": "RobertaTokenizer"}, False),
    ("gpt2", {}, False),
    ("gpt2", {}, True),
    ("gpt2", {"add_prefix_space": True, "add_bos_token": True}, False),
    ("qwen2", {}, False),
    ("qwen2", {}, True),
]


def corpus():
    chance = random.Random(0)
    words = " ".join(TITLES + QUERIES).split() + ["1984", "2001,", "it's", "caf\xe9", "<_>", "  "]
    return [" ".join(chance.choices(words, k=8)) for _ in range(300)]


def train_pieces(path, **settings):
    made = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(corpus()), model_writer=made, minloglevel=2, **settings
    )
    path.write_bytes(made.getvalue())
    return str(path)


def t5(work):
    def code(text):
        return " ".join(f"{ord(char):X}" for char in text)

    rules = work / "rules.tsv"
    rules.write_text("".join(f"{code(old)}\t{code(new)}\n" for old, new in RULES.items()))
    ids = {"pad_id": 0, "eos_id": 1, "unk_id": 2, "bos_id": -1}
    path = train_pieces(work / "t5", vocab_size=60, normalization_rule_tsv=str(rules), **ids)
    # The trainer records where the rules were.
    proto = import_protobuf().ModelProto()
    proto.ParseFromString(Path(path).read_bytes())
    proto.normalizer_spec.ClearField("normalization_rule_tsv")
    Path(path).write_bytes(proto.SerializeToString())
    return hf.T5Tokenizer(path, extra_ids=3, legacy=True)


def llama(work):
    settings = {"model_type": "bpe", "byte_fallback": True, "split_digits": True}
    settings |= {"normalization_rule_name": "identity", "remove_extra_whitespaces": False}
    path = train_pieces(
        work / "llama", vocab_size=340, allow_whitespace_only_pieces=True, **settings
    )
    return hf.LlamaTokenizer(path, legacy=True)


def byte_level(work, kind, special):
    made = ByteLevelBPETokenizer()
    made.train_from_iterator(corpus(), 320, special_tokens=special, show_progress=False)
    return kind(*made.save_model(str(work)))


def tokenizers(work):
    """Each with the name of its model in `record.py`."""
    bart = ["<s>", "<pad>", "</s>", "<unk>", "<mask>"]
    return {
        "t5": (t5(work), "mt5-tied"),
        "llama": (llama(work), "llama"),
        "bart": (byte_level(work, hf.BartTokenizer, bart), "bart"),
        "gpt2": (byte_level(work, hf.GPT2Tokenizer, ["<|endoftext|>"]), "llama-biased"),
        "qwen2": (byte_level(work, hf.Qwen2Tokenizer, []), "qwen2"),
    }


def open_variant(folder, work, settings, is_old):
    """`slow_tokenizers.rs` changes the files in the same way."""
    shutil.copytree(folder, work, dirs_exist_ok=True)
    saved = json.loads((folder / "tokenizer_config.json").read_text()) | settings
    if is_old:
        del saved["added_tokens_decoder"]
    write(work / "tokenizer_config.json", saved)
    return getattr(hf, saved["tokenizer_class"]).from_pretrained(work)


@torch.no_grad()
def main(work):
    torch.manual_seed(0)
    shutil.rmtree(SLOW, ignore_errors=True)
    for name, (words, architecture) in tokenizers(work).items():
        words.add_tokens(sorted(TAGS))
        words.add_tokens([hf.AddedToken("[L]", lstrip=True), hf.AddedToken("[R]", rstrip=True)])
        words.save_pretrained(SLOW / name)
        config = configs()[architecture]
        config.vocab_size = len(words)
        made = model(architecture, config)
        queries = [QUERIES[0], "<a_1> <b_2>, <c_0> or rome"]
        write(SLOW / name / "expected.json", by_title(made, words, TITLES, queries))
        made.bfloat16().save_pretrained(SLOW / name)
        (SLOW / name / "generation_config.json").unlink()

    variants = []
    for number, (name, settings, is_old) in enumerate(VARIANTS):
        words = open_variant(SLOW / name, work / str(number), settings, is_old)
        tokens = {"whole": words(TEXTS).input_ids}
        tokens["trimmed"] = words([text.strip() for text in TEXTS]).input_ids
        variants.append({"folder": name, "settings": settings, "is_old": is_old} | tokens)
    write(SLOW / "tokens.json", {"texts": TEXTS, "variants": variants})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
