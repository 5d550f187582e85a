"""Records the losses of three steps of AdamW in torch, for each architecture.

`tests/parity/fine_tuning.rs` reads them. Run it with transformers 5, after `record.py`.
"""

import json
from pathlib import Path

import torch
import transformers as hf

DATA = Path(__file__).parent / "data"
# Each of the first queries is taught this item.
ANSWERS = [3, 0, 7]


def summed_loss(model, prompt, id_):
    if model.config.is_encoder_decoder:
        shifted = torch.tensor([[model.config.decoder_start_token_id, *id_[:-1]]])
        logits = model(torch.tensor([prompt]), decoder_input_ids=shifted).logits[0]
    else:
        logits = model(torch.tensor([prompt + id_[:-1]])).logits[0, len(prompt) - 1 :]
    return torch.nn.functional.cross_entropy(logits, torch.tensor(id_), reduction="sum")


def load(folder):
    has_encoder = hf.AutoConfig.from_pretrained(folder).is_encoder_decoder
    kind = hf.AutoModelForSeq2SeqLM if has_encoder else hf.AutoModelForCausalLM
    return kind.from_pretrained(folder).float().eval()


def losses(folder):
    model, expected = load(folder), json.loads((folder / "expected.json").read_text())
    pairs = [
        (answer["prompt"], expected["ids"][item])
        for answer, item in zip(expected["answers"], ANSWERS, strict=False)
    ]
    optimizer, seen = torch.optim.AdamW(model.parameters(), weight_decay=0.1), []
    for rate in 0.003, 0.002, 0.001:
        loss = sum(summed_loss(model, *pair) for pair in pairs) / sum(len(id_) for _, id_ in pairs)
        seen.append(round(loss.item(), 6))
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return seen


if __name__ == "__main__":
    found = {f"v5/{folder.name}": losses(folder) for folder in sorted((DATA / "v5").iterdir())}
    (DATA / "losses.json").write_text(json.dumps({"answers": ANSWERS, "losses": found}) + "\n")
