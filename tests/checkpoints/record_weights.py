"""Writes data/layouts and data/adapters from the checkpoints of `record.py`.

Run it from the repository's root, once with `transformers` 4 and PEFT 0.17, and once with
`transformers` 5, PEFT 0.22 and Lightning. The tests only read its output.

A layout is only the files of weights, and has its source's scores. An adapter has its own.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import peft
import torch
import transformers as hf
from record import DATA, TITLES, VERSION, by_title, write

# Relative, because an adapter records them.
OWN = f"tests/checkpoints/data/v{VERSION}"
T5 = "tests/t5/data/original"


def load(path, dtype=torch.float32):
    config = hf.AutoConfig.from_pretrained(path)
    kind = hf.AutoModelForSeq2SeqLM if config.is_encoder_decoder else hf.AutoModelForCausalLM
    return kind.from_pretrained(path, dtype=dtype).eval()


def new_folder(name):
    folder = DATA / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def pretrained_layouts():
    """Only `transformers` 4 still writes these."""
    for name, source, size in ("bin", "mt5-tied", "1GB"), ("shards", "llama", "14KB"):
        folder = new_folder(f"layouts/{name}")
        made = load(f"{OWN}/{source}", torch.bfloat16)
        made.save_pretrained(folder, safe_serialization=False, max_shard_size=size)
        for settings in folder.glob("*config.json"):
            settings.unlink()


class Trap:
    """Unpickling it makes a folder."""

    def __reduce__(self):
        return exec, ("import os; os.mkdir('pickle-was-run')",)


def script_layouts():
    """What research scripts save."""

    def save(name, saved, **options):
        torch.save(saved, new_folder(f"layouts/{name}") / "best.pt", **options)

    qwen = load(f"{OWN}/qwen2", torch.bfloat16)
    optimizer = torch.optim.AdamW(qwen.model.norm.parameters(), lr=0)
    qwen(torch.tensor([[1, 2]])).logits.sum().backward()
    optimizer.step()
    wrapped = torch.nn.DataParallel(torch.compile(qwen)).state_dict()
    args = argparse.Namespace(out=Path("run"), device=torch.device("cpu"), trap=Trap())
    save("script", {"model": wrapped, "optimizer": optimizer.state_dict(), "args": args})
    save("two", {"model": qwen.state_dict(), "ema": qwen.state_dict()})

    bart = load(f"{OWN}/bart", torch.bfloat16)
    save("legacy", torch.nn.DataParallel(bart).state_dict(), _use_new_zipfile_serialization=False)

    # Views of one storage, as a flattened optimiser leaves them, and each is transposed.
    tensors = load(f"{OWN}/qwen2").state_dict()
    flat = torch.cat([tensor.t().flatten() for tensor in tensors.values()])
    parts = flat.split([tensor.numel() for tensor in tensors.values()])
    views = zip(tensors.items(), parts, strict=True)
    save("views", {name: part.view(tensor.t().shape).t() for (name, tensor), part in views})

    save("huge", {"model.norm.weight": torch.zeros(1).expand(2**31)})
    save("other", {"items": torch.zeros(3, 2)})


def lightning_layout():
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self, rate, out):
            super().__init__()
            self.save_hyperparameters()
            self.model = load(f"{OWN}/qwen2", torch.bfloat16)

        def training_step(self, tokens):
            loss = self.model(tokens, labels=tokens).loss
            self.log("loss", loss)
            return loss

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.model.model.norm.parameters(), lr=self.hparams.rate)
            return [optimizer], [torch.optim.lr_scheduler.MultiStepLR(optimizer, [1, 2])]

    with tempfile.TemporaryDirectory() as out:
        callbacks = [
            lightning.pytorch.callbacks.ModelCheckpoint(out, monitor="loss"),
            lightning.pytorch.callbacks.EarlyStopping("loss"),
        ]
        trainer = lightning.Trainer(max_epochs=1, callbacks=callbacks, logger=False)
        trainer.fit(Task(0.0, Path("run")), torch.utils.data.DataLoader([torch.tensor([1, 2, 3])]))
        shutil.copy(callbacks[0].best_model_path, new_folder("layouts/lightning"))


def adapter(name, base, config, *, grow=False, **saving):
    """`config` is LoRA's fields, or makes a configuration from the tokens whose rows to train."""
    made, titles = load(base), TITLES[:7]
    if base == T5:
        words = hf.PreTrainedTokenizerFast(tokenizer_file=f"{base}/tokenizer.json")
    else:
        words = hf.PreTrainedTokenizerFast.from_pretrained(base)
    tokens = sorted(set(words("paris", add_special_tokens=False).input_ids), reverse=True)
    folder = new_folder(f"adapters/v{VERSION}/{name}")
    if grow:
        size = made.config.vocab_size
        words.add_tokens([f"<e_{code}>" for code in range(size + 2 - len(words))])
        made.resize_token_embeddings(len(words), mean_resizing=False)
        tokens += [size, size + 1]
        titles += ["".join(words.convert_ids_to_tokens([size, size + 1]))]
        # As LC-Rec does.
        words.save_pretrained(folder)
        words.backend_tokenizer.save(str(folder / "tokenizer.json"), pretty=False)
        made.config.save_pretrained(folder)
    config = config(tokens) if callable(config) else config
    if isinstance(config, dict):
        task = "SEQ_2_SEQ_LM" if made.config.is_encoder_decoder else "CAUSAL_LM"
        config = peft.LoraConfig(**{"r": 2, "lora_alpha": 3, "task_type": task} | config)
    made = peft.get_peft_model(made, config).eval()
    with torch.no_grad():
        for weight in made.parameters():
            if weight.requires_grad:
                weight.add_(torch.randn_like(weight) / 4)
        queries = ["the louvre", titles[-1]]
        write(folder / "expected.json", by_title(made, words, titles, queries))
    made.save_pretrained(folder, **saving)
    (folder / "README.md").unlink()


def adapters():
    llama, qwen, bart, mt5 = (f"{OWN}/{name}" for name in ("llama", "qwen2", "bart", "mt5"))
    value = {"target_modules": ["v_proj"]}
    both = ["embed_tokens", "lm_head"]

    def rows(tokens):
        return {"trainable_token_indices": tokens}

    patterns = {"rank_pattern": {"v_proj": 3}, "use_rslora": True, "fan_in_fan_out": True}
    patterns["alpha_pattern"] = {r"^model.layers.1.*\.o_proj": 1, "o_proj": 5, "proj": 99}
    adapter("patterns", llama, {"target_modules": "all-linear"} | patterns)
    adapter("lc-rec", llama, value | {"modules_to_save": both}, grow=True, safe_serialization=False)
    adapter("tied-copy", qwen, value | {"modules_to_save": ["embed_tokens", "norm"]}, grow=True)
    adapter("tied-embeddings", qwen, {"target_modules": ["embed_tokens"]})
    adapter("tied-output", qwen, {"target_modules": ["lm_head"]}, grow=True)
    adapter("biases", qwen, value | {"bias": "all", "lora_bias": True})
    adapter("rows", qwen, lambda tokens: value | rows(tokens), grow=True)
    adapter("rows-alone", qwen, lambda it: value | rows(it), grow=True, save_embedding_layers=False)
    adapter("rows-untied", llama, lambda tokens: value | rows({"embed_tokens": tokens}))
    adapter("tokens", qwen, lambda tokens: peft.TrainableTokensConfig(token_indices=tokens))
    adapter("t5", T5, {"modules_to_save": ["shared", "lm_head"]}, grow=True)
    adapter("t5-rows", T5, rows)
    adapter("t5-sides", T5, {"modules_to_save": both})
    # Version 5 ties the rows to every layer of this model, and version 4 to none.
    adapter("t5-rows-untied", mt5.replace("v5", "v4"), rows)
    adapter("bart", bart, value, grow=True)
    adapter("bart-sides", bart, {"target_modules": ["embed_tokens", "fc1"], "bias": "all"})
    if VERSION == "5":
        adapter("bart-scaled", f"{OWN}/bart-untied", {"target_modules": ["embed_tokens"]})
        adapter("kept-tied", qwen, {"target_modules": both[:1], "ensure_weight_tying": True})


def main():
    torch.manual_seed(int(VERSION))
    adapters()
    if VERSION == "4":
        pretrained_layouts()
    else:
        script_layouts()
        lightning_layout()


if __name__ == "__main__":
    main()
