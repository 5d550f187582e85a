"""Records the losses of three steps of LoRA in PEFT, with new tags, for each architecture.

`tests/parity/fine_tuning.rs` reads them. PEFT starts from the binary's own first adapter, which a
step at a rate of next to nothing saves. `$BURN_STATIC_BIN` names the binary. Run it with
transformers 5.
"""

import json
import tempfile
from pathlib import Path

import torch
import transformers as hf
from record_losses import DATA, summed_loss
from trained import IDS, PROMPT, USERS, load_adapter, tokens_of, train


def losses(desk, base):
    flags = ["--lora", 4, "--max-steps", 1, "--learning-rate", 1e-30]
    folder = train(desk, "--from", base, "--prompt", PROMPT, *flags)
    model, words = load_adapter(folder, is_trainable=True), hf.AutoTokenizer.from_pretrained(folder)
    pairs = [
        (
            words("".join(IDS[item] for item in user[:at])).input_ids,
            tokens_of(user[at], model, words),
        )
        for user in USERS
        for at in range(1, len(user) - 2)
    ]
    trained = {name: it for name, it in model.named_parameters() if it.requires_grad}
    rows = [it for name, it in trained.items() if "trainable_tokens_delta" in name]
    new = min(len(it) for it in rows)
    # The adapter lists a tied table's rows once for each layer, and an old row of the output layer.
    ties = [[other for other in rows if torch.equal(other[-new:], it[-new:])] for it in rows]
    # Of a T5's own output layer it has a whole copy.
    copies = [it for name, it in trained.items() if "modules_to_save" in name]
    rows, ties = rows + copies, ties + [[it] for it in copies]
    old_rows = [it[:-new].detach().clone() for it in rows]

    optimizer, seen = torch.optim.AdamW(trained.values(), weight_decay=0.1), []
    for rate in 0.003, 0.002, 0.001:
        loss = sum(summed_loss(model, *pair) for pair in pairs) / sum(len(id_) for _, id_ in pairs)
        seen.append(round(loss.item(), 6))
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        loss.backward()
        sums = [sum(other.grad[-new:] for other in tied) for tied in ties]
        for own, total in zip(rows, sums, strict=True):
            own.grad[-new:] = total
        optimizer.step()
        for own, old in zip(rows, old_rows, strict=True):
            own.data[:-new] = old
    return seen


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        found = {f"v5/{it.name}": losses(Path(name), it) for it in sorted((DATA / "v5").iterdir())}
    (DATA / "lora_losses.json").write_text(json.dumps(found) + "\n")
