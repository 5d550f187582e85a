"""Times a generative recommender of Qwen2.5-0.5B's shape, with random weights, beside `generate`.

    pip install torch transformers
    python benches/qwen.py FOLDER

FOLDER gets the model (1 GB) and an index of 10,000 IDs of 3 tags, unless it has them. A query is a
history of 10 items in a prompt of 120 tokens, at beam 50. `$BURN_STATIC_BIN` names the binary.
"""

import argparse
import json
import random
import subprocess
import time
from pathlib import Path
from typing import Any

import torch
from checkpoint import BINARY, Trie
from transformers import AutoModelForCausalLM, AutoTokenizer, Qwen2Config

BEAM, HISTORY, PROMPT_TOKENS = 50, 10, 120
BEFORE = (
    "You are the recommender of a shop for office supplies. Read the request below, think about "
    "what this customer needs, and answer with the ID of exactly one product that we sell now.\n\n"
    "Request:\nThe customer bought "
)
AFTER = ", in this order. Which of our products is this customer the most likely to buy next?\n\nProduct ID:\n"
TAGS = [[f"<{level}_{code}>" for code in range(256)] for level in "abc"]


def make(folder: Path, ids: list[str]) -> None:
    # Any tokenizer will do, since the size of the vocabulary is the model's.
    tokenizer = AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    tokenizer.add_tokens([tag for level in TAGS for tag in level])
    tokenizer.save_pretrained(folder)
    config = Qwen2Config(
        vocab_size=151_665 + 768,
        hidden_size=896,
        intermediate_size=4864,
        num_hidden_layers=24,
        num_attention_heads=14,
        num_key_value_heads=2,
        tie_word_embeddings=True,
        rope_theta=1e6,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.eos_token_id,
    )
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config).bfloat16().save_pretrained(folder)
    prompt = BEFORE + "{{ history | map(attribute='id') | join(', ') }}" + AFTER
    (folder / "burn-static.json").write_text(json.dumps({"prompt": prompt}))
    (folder / "items.json").write_text(json.dumps(dict(enumerate(ids))))
    build = [BINARY, "build", f"{folder}/items.json", "--tokenizer", str(folder)]
    subprocess.run(
        [*build, "--id-template", r"{id}\n{eos}", "-o", f"{folder}/index.bsi"], check=True
    )


def ours(folder: Path, histories: list[list[int]]) -> tuple[float, list[float]]:
    """The seconds for each query after the first, one at a time, and their best scores."""
    command = [BINARY, "retrieve", "--model", str(folder)]
    times, best = [], []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as it:
        assert it.stdin and it.stdout
        for history in histories:
            start = time.perf_counter()
            print(json.dumps({"history": history, "top_k": BEAM}), file=it.stdin, flush=True)
            best.append(json.loads(it.stdout.readline())["hits"][0]["score"])
            times.append(time.perf_counter() - start)
    return sum(times[1:]) / len(times[1:]), best[1:]


def generate(folder: Path, ids: list[str], histories: list[list[int]]) -> tuple[float, list[float]]:
    tokenizer: Any = AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    tokenizer.add_tokens([tag for level in TAGS for tag in level])
    model: Any = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    trie: Trie = {}
    for tokens in tokenizer([id_ + "\n" for id_ in ids]).input_ids:
        node = trie
        for token in [*tokens, tokenizer.eos_token_id]:
            node = node.setdefault(token, {})

    def allowed(_query: int, sequence: torch.Tensor) -> list[int]:
        node = trie
        for token in sequence.tolist()[PROMPT_TOKENS:]:
            node = node.get(token, {})
        return list(node) or [tokenizer.eos_token_id]

    times, best = [], []
    for at, history in enumerate(histories):
        prompt = BEFORE + ", ".join(ids[item] for item in history) + AFTER
        inputs, beam = tokenizer(prompt, return_tensors="pt"), BEAM if at else 2
        assert inputs.input_ids.shape[1] == PROMPT_TOKENS, inputs.input_ids.shape
        start = time.perf_counter()
        found = model.generate(
            **inputs,
            prefix_allowed_tokens_fn=allowed,
            num_beams=beam,
            num_return_sequences=beam,
            length_penalty=0.0,
            max_new_tokens=5,
            output_scores=True,
            return_dict_in_generate=True,
        )
        times.append(time.perf_counter() - start)
        best.append(found.sequences_scores[0].item())
    return sum(times[1:]) / len(times[1:]), best[1:]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--count", type=int, default=3, help="how many queries, after one to warm up"
    )
    args = parser.parse_args()

    rng = random.Random(0)
    ids = ["".join(rng.choice(level) for level in TAGS) for _ in range(10_000)]
    histories = [rng.sample(range(len(ids)), HISTORY) for _ in range(args.count + 1)]
    if not (args.folder / "index.bsi").exists():
        make(args.folder, ids)
    own_time, own_best = ours(args.folder, histories)
    with torch.inference_mode():
        their_time, their_best = generate(args.folder, ids, histories)
    error = max(abs(own - their) for own, their in zip(own_best, their_best, strict=True))
    seconds = {"burn_static": round(own_time, 2), "generate": round(their_time, 2)}
    print(json.dumps(seconds | {"ratio": round(their_time / own_time, 1), "score_error": error}))


if __name__ == "__main__":
    main()
