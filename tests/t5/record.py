"""Writes tests/t5/data: two tiny random T5s, and what `transformers` makes of them and of Flan-T5.

Run it with torch and transformers installed. The Rust tests only read its output.
"""

import copy
import json
import string
from pathlib import Path

import torch
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors
from transformers import AutoTokenizer, T5Config, T5ForConditionalGeneration

DATA = Path(__file__).parent / "data"
TITLES = [
    "paris", "paris metro", "paris opera", "part", "rome", "roman empire", "romeo", "oslo",
    "the louvre", "the nile", "the north sea", "the north star", "a", "zebra crossing in the rain",
]  # fmt: skip
# Of different lengths, one of them past the last bucket of relative positions.
QUERIES = ["where is the louvre", "x", "which river runs north in egypt", "<a_1><b_0> rome"]
# The title that each query is taught.
ANSWERS = [8, 12, 9, 5]


def tokenizer():
    words = ["▁the", "▁par", "▁rom", "▁north", "is", "er", "ra"]
    vocab = [("<pad>", 0.0), ("</s>", 0.0), ("<unk>", 0.0), ("▁", -2.0)]
    vocab += [(piece, -3.0) for piece in [*string.ascii_lowercase, *words]]
    made = Tokenizer(models.Unigram(vocab, unk_id=2))
    made.normalizer = normalizers.NFKC()
    made.pre_tokenizer = pre_tokenizers.Metaspace()
    made.post_processor = processors.TemplateProcessing("$A </s>", special_tokens=[("</s>", 1)])
    made.add_special_tokens(["<pad>", "</s>", "<unk>"])
    made.add_tokens([f"<{level}_{code}>" for level in "ab" for code in range(3)])
    return made


def model(gated):
    config = T5Config(
        vocab_size=48,
        feed_forward_proj="gated-gelu" if gated else "relu",
        tie_word_embeddings=not gated,
        relative_attention_num_buckets=8,
        relative_attention_max_distance=12,
        decoder_start_token_id=0,
        d_model=16,
        d_kv=4,
        num_heads=3,
        d_ff=24,
        num_layers=2,
        num_decoder_layers=3,
    )
    made = T5ForConditionalGeneration(config).eval()
    if gated:
        made.lm_head.weight = torch.nn.Parameter(torch.randn(48, 16) / 4)
    for name, weight in made.named_parameters():
        if "layer_norm" in name or "relative" in name:
            weight += torch.randn_like(weight) / 2
        weight.copy_(weight.bfloat16())
    return made


def scores(made, query, ids):
    """Each ID's log-probability over the whole vocabulary, and over the allowed tokens."""
    full, allowed = [], []
    for id_ in ids:
        logits = made(torch.tensor([query]), labels=torch.tensor([id_])).logits[0].double()
        mask = torch.full_like(logits, -torch.inf)
        for level in range(len(id_)):
            mask[level, [other[level] for other in ids if other[:level] == id_[:level]]] = 0
        for sums, values in (full, logits), (allowed, logits + mask):
            sums.append(round(values.log_softmax(-1)[range(len(id_)), id_].sum().item(), 6))
    return {"full": full, "allowed": allowed}


@torch.enable_grad()
def losses(made, inputs, targets):
    """The loss before each of three steps of AdamW on one padded batch."""

    def padded(rows, value):
        rows = [torch.tensor(row) for row in rows]
        return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=value)

    made, inputs, seen = copy.deepcopy(made), padded(inputs, 0), []
    optimizer = torch.optim.AdamW(made.parameters(), weight_decay=0)
    for rate in 0.003, 0.002, 0.001:
        loss = made(inputs, attention_mask=inputs > 0, labels=padded(targets, -100)).loss
        seen.append(round(loss.item(), 6))
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return seen


def flan():
    name = "google/flan-t5-small"
    words, made = (
        AutoTokenizer.from_pretrained(name),
        T5ForConditionalGeneration.from_pretrained(name),
    )
    titles = ["Paris", "Paris Métro", "France", "Portuguese language", "São Paulo", "Mars", "東京"]
    ids = words(titles).input_ids
    found = {
        text: dict(zip(titles, scores(made, words(text).input_ids, ids)["full"], strict=True))
        for text in ["where is the louvre?", "which language do they speak in brazil?"]
    }
    return {"model": name, "ids": dict(zip(titles, ids, strict=True)), "scores": found}


@torch.no_grad()
def main():
    torch.manual_seed(0)
    words = tokenizer()
    ids, inputs = ([words.encode(text).ids for text in texts] for texts in (TITLES, QUERIES))
    expected = {"titles": TITLES, "ids": ids, "queries": QUERIES, "inputs": inputs}
    expected |= {"answers": ANSWERS, "losses": {}}
    for name in "original", "gated":
        made = model(name == "gated")
        expected[name] = [scores(made, query, ids) for query in inputs]
        expected["losses"][name] = losses(made, inputs, [ids[title] for title in ANSWERS])
        if name == "gated":
            made.bfloat16().save_pretrained(DATA / name, max_shard_size="20KB")
        else:
            made.save_pretrained(DATA / name)
        (DATA / name / "generation_config.json").unlink()
        words.save(str(DATA / name / "tokenizer.json"), pretty=False)
    (DATA / "expected.json").write_text(json.dumps(expected) + "\n")
    (DATA / "flan.json").write_text(json.dumps(flan()) + "\n")


if __name__ == "__main__":
    main()
