"""Small files with the names that the manual's commands use."""

import gzip
import json
import shutil
import subprocess

import numpy as np
from pages import ROOT

CHECKPOINTS = ROOT / "tests/checkpoints/data"
# The tiny checkpoints have three tags for each of four levels.
TAGGED = {f"i{n}": [f"<a_{n // 3}>", f"<b_{n % 3}>", "<c_0>", "<d_1>"] for n in range(9)}
LOG = {f"u{user}": [f"i{(user + step) % 9}" for step in range(6)] for user in range(9)}


def write(folder, binary):
    write_online_retail(folder / "data/online-retail")
    shutil.copytree(ROOT / "examples", folder / "examples")
    write_tables(folder)
    write_embeddings(folder)
    write_checkpoints(folder)
    data = "--catalog data/online-retail/items.csv --interactions data/online-retail/sequences.txt"
    for command in [
        f"train {data} --epochs 1 --width 16 -o model",
        "build titles.txt --tokenizer tuned -o tuned/index.bsi",
        "build items.index.json --tokenizer qwen -o qwen/index.bsi",
        "build items.index.json --tokenizer qwen -o items.bsi",
    ]:
        subprocess.run([binary, *command.split()], cwd=folder, check=True)


def write_online_retail(folder):
    shutil.copytree(ROOT / "data/online-retail", folder)
    customers = [line.split() for line in (folder / "sequences.txt").read_text().splitlines()]
    latest = [" ".join([user, *items[-12:]]) for user, *items in customers[:100]]
    (folder / "sequences.txt").write_text("\n".join(latest))
    log = folder / "purchases.csv.gz"
    header, *rows = gzip.decompress(log.read_bytes()).splitlines()
    few = [row for row in rows if int(row.split(b",")[1]) % 100 == 0]
    log.write_bytes(gzip.compress(b"\n".join([header, *few])))


def write_tables(folder):
    questions = ["where is the louvre?\tParis\ttrain", "where is the forum?\tRome\ttest"]
    files = {
        "index.json": json.dumps(TAGGED),
        "items.index.json": json.dumps(TAGGED),
        "Beauty.index.json": json.dumps(TAGGED),
        "inter.json": json.dumps(LOG),
        "Beauty.inter.json": json.dumps(LOG),
        "item.json": json.dumps({name: {"title": f"Item {name}"} for name in TAGGED}),
        "prices.csv": "item_id,price\ni0,4\ni1,7\n",
        "test.csv": 'history,target\n"[""i0"", ""i1""]",i2\n"[""i4""]",i5\n',
        "titles.txt": "Paris\nRome\n",
        "questions.tsv": "\n".join(["question\ttitle\tsplit", *questions]),
    }
    for name, text in files.items():
        (folder / name).write_text(text)


def write_embeddings(folder):
    random = np.random.default_rng(0)
    for vectors, names, count in [("items.npy", "names.txt", 40), ("new.npy", "new.txt", 3)]:
        np.save(folder / vectors, random.normal(size=(count, 8)).astype(np.float32))
        (folder / names).write_text("".join(f"{names[:3]}{n}\n" for n in range(count)))


def write_checkpoints(folder):
    # A local folder wins over the hub's model of that name.
    for name in [
        "DIR",
        "qwen",
        "tuned",
        "out/checkpoint-4000",
        "HuggingFaceTB/SmolLM2-135M-Instruct",
    ]:
        shutil.copytree(CHECKPOINTS / "v5/qwen2", folder / name)
    shutil.copytree(CHECKPOINTS / "v5/mt5", folder / "google-t5/t5-small")
    shutil.copytree(CHECKPOINTS / "bert", folder / "sentence-transformers/all-MiniLM-L6-v2")
    prompt = "{{ history | map(attribute='id') | join }}"
    (folder / "qwen/burn-static.json").write_text(json.dumps({"prompt": prompt}))
    shutil.copytree(CHECKPOINTS / "v5/qwen2", folder / "run")
    (folder / "run/model.safetensors").unlink()
    shutil.copy(CHECKPOINTS / "layouts/script/best.pt", folder / "run")
