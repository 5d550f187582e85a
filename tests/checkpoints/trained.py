"""Trains each architecture with the binary, and checks that transformers scores the folder alike.

With LoRA, PEFT loads the folder. Run it with transformers 4 and with 5. `$BURN_STATIC_BIN`
names the binary.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import peft
import torch
import transformers as hf
from record_losses import DATA, load, summed_loss

BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")
PROMPT = "{% for item in history %}{{ item.id }}{% endfor %}"
# The fixtures' tokenizers have the tags up to 2, so most of these are new.
IDS = {f"i{number}": f"<a_{number % 5}><b_{number}>" for number in range(8)}
USERS = [[f"i{(user + step) % 8}" for step in range(6)] for user in range(8)]
HISTORY = ["i1", "i6"]


def run(*arguments, given=""):
    command = [BINARY, *map(str, arguments)]
    done = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def train(desk, *flags):
    (desk / "ids.json").write_text(json.dumps(IDS))
    (desk / "log.txt").write_text("".join(f"u{at} {' '.join(it)}\n" for at, it in enumerate(USERS)))
    folder = Path(tempfile.mkdtemp(dir=desk))
    data = ["--catalog", desk / "ids.json", "--interactions", desk / "log.txt"]
    run("train", *data, *flags, "-o", folder)
    return folder


def load_adapter(folder, **options):
    task = peft.PeftConfig.from_pretrained(folder).task_type
    kind = peft.AutoPeftModelForCausalLM if task == "CAUSAL_LM" else peft.AutoPeftModelForSeq2SeqLM
    return kind.from_pretrained(folder, dtype=torch.float32, **options).eval()


def tokens_of(item, model, words):
    if model.config.is_encoder_decoder:
        return words(IDS[item]).input_ids
    return [*words.encode(IDS[item], add_special_tokens=False), words.eos_token_id]


@torch.no_grad()
def largest_error(desk, start):
    folder = train(desk, *start, "--max-steps", 2, "--learning-rate", 0.01)
    answer = json.loads(run("retrieve", "--model", folder, given=json.dumps({"history": HISTORY})))
    try:
        model = load_adapter(folder) if "--lora" in start else load(folder)
        words = hf.AutoTokenizer.from_pretrained(folder)
    except ValueError as refusal:
        # Version 4 has one table for a T5's encoder and decoder, and must say so.
        assert hf.__version__.startswith("4.") and "needs transformers 5" in str(refusal), refusal
        return 0.0
    prompt, errors = words("".join(IDS[name] for name in HISTORY)).input_ids, []
    for hit in answer["hits"]:
        id_ = tokens_of(hit["item"], model, words)
        assert hit["codes"] == id_, (hit, id_)
        errors.append(abs(hit["score"] + summed_loss(model, prompt, id_).item()))
    assert len(errors) == len(IDS)
    return max(errors)


def main():
    hf.logging.set_verbosity_error()
    t5s = [DATA.parent.parent / "t5" / "data" / name for name in ("original", "gated")]
    folders = sorted(DATA.glob("v[45]/*")) + t5s + sorted(DATA.glob("adapters/v5/*-sides"))
    starts = [["--tiger"]] + [["--from", folder, "--prompt", PROMPT] for folder in folders]
    # An adapter leaves its base as it is, and each version misreads some that the other has saved.
    bases = sorted(DATA.glob(f"v{hf.__version__[0]}/*")) + t5s
    if hf.__version__.startswith("4."):
        # With no adapter too, it loses the output layer of one, and the embeddings of the other.
        bases = [it for it in bases if it.name not in ("gated", "bart-untied")]
    starts += [["--from", base, "--prompt", PROMPT, "--lora", 4] for base in bases]
    wrong = []
    with tempfile.TemporaryDirectory() as name:
        for start in starts:
            error = largest_error(Path(name), start)
            print(f"transformers {hf.__version__}, {start[:2][-1]} {start[4:]}: {error:.6f}")
            wrong += [start] * (error >= 1e-3)
    assert not wrong, wrong


if __name__ == "__main__":
    main()
