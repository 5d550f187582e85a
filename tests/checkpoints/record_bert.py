"""Writes `data/bert`: a tiny random BERT as `sentence-transformers` saves it, and its embeddings.

It also writes `data/minilm.json`, with those of a real model. Needs torch, transformers and sentence-transformers.
"""

import json
import string
import tempfile
from pathlib import Path

import torch
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Normalize, Pooling, Transformer
from transformers import BertConfig, BertModel, BertTokenizer

FOLDER = Path(__file__).parent / "data/bert"
WIDTH = 16
MAX_TOKENS = 12
WORDS = ["red", "blue", "mug", "cup", "pen", "tall"]
TEXTS = ["red mug", "Tall BLUE cup", "café", "pen 12", "red " * 30, "mug"]
REAL_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TITLES = ["BLUE SPOT CERAMIC DRAWER KNOB", "Crème brûlée set 12cm 茶", "a long title " * 100]


def main() -> None:
    torch.manual_seed(0)
    pieces = [*string.ascii_lowercase, *(f"##{letter}" for letter in string.ascii_lowercase)]
    vocab = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS, *pieces]
    config = BertConfig(
        vocab_size=len(vocab),
        hidden_size=WIDTH,
        num_hidden_layers=2,
        num_attention_heads=2,
        intermediate_size=24,
        max_position_embeddings=20,
    )
    bert = BertModel(config)
    # Biases and norms start as zeros and ones, which would hide a missing one.
    for parameter in bert.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    with tempfile.TemporaryDirectory() as plain:
        bert.save_pretrained(plain)
        BertTokenizer(vocab={token: at for at, token in enumerate(vocab)}).save_pretrained(plain)
        encoder = Transformer(plain, max_seq_length=MAX_TOKENS)

    saved = SentenceTransformer(modules=[encoder, Pooling(WIDTH), Normalize()])
    saved.save(str(FOLDER), create_model_card=False)
    vectors = {"saved": saved.encode(TEXTS), "prompted": saved.encode(TEXTS, prompt="tall ")}
    for mode in ["cls", "lasttoken", "max", "mean", "mean_sqrt_len_tokens"]:
        vectors[mode] = SentenceTransformer(modules=[encoder, Pooling(WIDTH, mode)]).encode(TEXTS)
    flat = {name: [round(x, 6) for x in rows.ravel().tolist()] for name, rows in vectors.items()}
    expected = json.dumps({"texts": TEXTS, "vectors": flat})
    (FOLDER / "expected.json").write_text(expected + "\n", encoding="utf-8")

    vectors = SentenceTransformer(REAL_MODEL).encode(TITLES).astype(float).round(6).tolist()
    real = json.dumps({"model": REAL_MODEL, "titles": TITLES, "vectors": vectors})
    (FOLDER.parent / "minilm.json").write_text(real + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
