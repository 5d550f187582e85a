"""Compares `burn-static retrieve` with constrained `generate` in transformers, on one checkpoint.

    pip install torch transformers
    python benches/checkpoint.py quality TITLES.txt QUESTIONS.tsv --model google/flan-t5-small
    python benches/checkpoint.py start TITLES.txt QUESTIONS.tsv --model MODEL --precision int8
    python benches/checkpoint.py memory TITLES.txt QUESTIONS.tsv --model MODEL --beam 256

TITLES.txt has a title on each line. QUESTIONS.tsv has a header, then a split, a question and a title,
and the first questions of the split `test` are used. A decoder-only model gets the first four rows
as worked examples. Each result is a line of JSON. `$BURN_STATIC_BIN` names the binary, if it is not
the installed one.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")

# Two scores of one title differ by this much from rounding alone.
TOLERANCE = 1e-3
LONG_PROMPT_TOKENS = 2000
EXAMPLES = 4

Hits = list[dict[str, Any]]
Trie = dict[int, "Trie"]


class Transformers:
    """The usual way: a trie of dictionaries, and a callback for each beam."""

    def __init__(self, name: str, titles: list[str]) -> None:
        self.has_encoder: bool = AutoConfig.from_pretrained(name).is_encoder_decoder
        kind = AutoModelForSeq2SeqLM if self.has_encoder else AutoModelForCausalLM
        side = "right" if self.has_encoder else "left"
        self.tokenizer: Any = AutoTokenizer.from_pretrained(name, padding_side=side)
        self.model: Any = kind.from_pretrained(name, dtype=torch.float32)
        encoded = self.tokenizer(titles, add_special_tokens=self.has_encoder).input_ids
        end = [] if self.has_encoder else [self.tokenizer.eos_token_id]
        self.ids: list[list[int]] = [tokens + end for tokens in encoded]
        self.longest = max(map(len, self.ids))
        self.trie: Trie = {}
        for tokens in self.ids:
            node = self.trie
            for token in tokens:
                node = node.setdefault(token, {})

    def allowed(self, prefix: torch.Tensor) -> list[int]:
        node = self.trie
        for token in prefix.tolist():
            node = node.get(token, {})
        return list(node) or [self.tokenizer.pad_token_id]

    def search(self, questions: list[str], beam: int) -> list[list[int]]:
        """The tokens of each question's best title."""
        inputs = self.tokenizer(questions, padding=True, return_tensors="pt")
        start = 1 if self.has_encoder else inputs.input_ids.shape[1]
        sequences = self.model.generate(
            **inputs,
            prefix_allowed_tokens_fn=lambda _query, tokens: self.allowed(tokens[start:]),
            # A summariser's own settings would rule out titles.
            min_length=0,
            no_repeat_ngram_size=0,
            early_stopping=False,
            num_beams=beam,
            num_return_sequences=beam,
            length_penalty=0.0,
            max_new_tokens=self.longest,
        )
        best = sequences[::beam, start:].tolist()
        return [tokens[: tokens.index(self.tokenizer.eos_token_id) + 1] for tokens in best]

    def scores(self, question: str, ids: list[list[int]]) -> list[float]:
        """The teacher-forced log-probability of each ID, for the question alone and unpadded."""
        prompt = self.tokenizer(question, return_tensors="pt").input_ids
        rows = [torch.tensor(tokens) for tokens in ids]
        labels = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-100)
        if self.has_encoder:
            encoded = self.model.get_encoder()(prompt)[0].expand(len(ids), -1, -1)
            logits = self.model(encoder_outputs=(encoded,), labels=labels, use_cache=False).logits
        else:
            tokens = torch.cat([prompt.expand(len(ids), -1), labels[:, :-1].clamp(min=0)], 1)
            logits = self.model(tokens, logits_to_keep=labels.shape[1], use_cache=False).logits
        # In f32, a sum over 32,000 tokens loses more than the differences that are measured here.
        chosen = logits.double().log_softmax(-1).gather(2, labels.clamp(min=0)[..., None])[..., 0]
        return list((chosen * (labels >= 0)).sum(1).tolist())


class BurnStatic:
    """One `retrieve` process, so that loading the model is not timed."""

    def __init__(self, name: str, titles: Path, folder: str, precision: str = "f32") -> None:
        index = f"{folder}/titles.bsi"
        subprocess.run([BINARY, "build", titles, "--tokenizer", name, "-o", index], check=True)
        listed = subprocess.check_output([BINARY, "list", index], encoding="utf-8")
        lines = (line.rsplit("\t", 1) for line in listed.rstrip("\n").split("\n"))
        self.ids = {title: [int(token) for token in tokens.split()] for title, tokens in lines}
        self.command = [BINARY, "retrieve", "--model", name, "--index", index]
        self.command += ["--precision", precision]
        self.process = self.start()

    def start(self) -> subprocess.Popen[str]:
        pipe = subprocess.PIPE
        return subprocess.Popen(self.command, stdin=pipe, stdout=pipe, encoding="utf-8")

    def restart(self) -> None:
        """A process keeps its latest prompts, so it would answer the same questions sooner."""
        self.close()
        self.process = self.start()

    def close(self) -> None:
        self.process.communicate()

    def search(self, questions: list[str], beam: int, top_k: int = 0) -> list[Hits]:
        assert self.process.stdin and self.process.stdout
        queries = ({"text": text, "top_k": top_k or beam, "beam": beam} for text in questions)
        self.process.stdin.write("".join(json.dumps(query) + "\n" for query in queries))
        self.process.stdin.flush()
        return [json.loads(self.process.stdout.readline())["hits"] for _ in questions]


def batches(questions: list[str], size: int) -> Iterator[list[str]]:
    return (questions[start : start + size] for start in range(0, len(questions), size))


def quality(
    ours: BurnStatic, theirs: Transformers, questions: list[str], beam: int
) -> dict[str, Any]:
    worst, compared, as_good, same, done = 0.0, 0, 0, 0, 0
    for batch in batches(questions, 8):
        found, rivals = ours.search(batch, beam), theirs.search(batch, beam)
        for question, hits, best in zip(batch, found, rivals, strict=True):
            *expected, rival = theirs.scores(question, [hit["codes"] for hit in hits] + [best])
            worst = max(
                worst,
                *(abs(hit["score"] - score) for hit, score in zip(hits, expected, strict=True)),
            )
            compared += len(hits)
            as_good += expected[0] >= rival - TOLERANCE
            same += hits[0]["codes"] == best
        done += len(batch)
        print(f"{done} questions: {as_good} as good, worst error {worst:.2g}", file=sys.stderr)
    return {"hits": compared, "worst_score_error": worst, "as_good": as_good, "same_best": same}


def megabytes(ours: BurnStatic, field: str) -> int:
    """A figure of the process's memory. Linux only."""
    status = Path(f"/proc/{ours.process.pid}/status").read_text()
    return round(int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6)


def start(ours: BurnStatic, questions: list[str], beam: int) -> dict[str, Any]:
    """The time from a new process to its first answer, and its peak of memory after them all."""
    ours.close()
    began = time.perf_counter()
    ours.process = ours.start()
    ours.search(questions[:1], beam)
    took = round(time.perf_counter() - began, 2)
    for batch in batches(questions[1:], 100):
        ours.search(batch, beam)
    return {"first_answer_s": took, "peak_mb": megabytes(ours, "VmHWM")}


def memory(ours: BurnStatic, theirs: Transformers, text: str, beam: int) -> dict[str, Any]:
    """The peak of resident memory for the end of `text`, over that of the loaded model."""
    prompt = theirs.tokenizer.decode(theirs.tokenizer(text).input_ids[-LONG_PROMPT_TOKENS:])
    ours.search(["a"], 1)
    # This forgets the peak that loading reached.
    Path(f"/proc/{ours.process.pid}/clear_refs").write_text("5")
    loaded, began = megabytes(ours, "VmRSS"), time.perf_counter()
    hits = ours.search([prompt], beam)[0]
    took, above = round(time.perf_counter() - began, 1), megabytes(ours, "VmHWM") - loaded
    error = abs(hits[0]["score"] - theirs.scores(prompt, [hits[0]["codes"]])[0])
    tokens = len(theirs.tokenizer(prompt).input_ids)
    return {"tokens": tokens, "loaded_mb": loaded, "above_mb": above, "s": took, "error": error}


def read_titles(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").rstrip("\n").split("\n")


def read_rows(path: Path) -> list[list[str]]:
    """The split, the question and the title of each."""
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file, delimiter="\t", quoting=csv.QUOTE_NONE))[1:]


def prompts(rows: list[list[str]], count: int, examples: int) -> list[str]:
    """The first questions of the split `test`: as they are, or after some worked examples."""
    questions = [question for split, question, _ in rows if split == "test"][:count]
    ask = "Question: {}\nWikipedia title:\n".format
    shown = "".join(f"{ask(question)}{title}\n\n" for _, question, title in rows[:examples])
    return [shown + ask(question) for question in questions] if examples else questions


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["quality", "start", "memory"])
    parser.add_argument("titles", type=Path)
    parser.add_argument("questions", type=Path)
    parser.add_argument("--model", default="google/flan-t5-small")
    parser.add_argument("--count", type=int, default=200, help="how many questions")
    parser.add_argument("--beam", type=int, default=10)
    parser.add_argument("--precision", default="f32")
    args = parser.parse_args()

    titles, rows = read_titles(args.titles), read_rows(args.questions)
    with tempfile.TemporaryDirectory() as folder, torch.inference_mode():
        ours = BurnStatic(args.model, args.titles, folder, args.precision)
        with closing(ours):
            theirs = Transformers(args.model, titles)
            examples = 200 if args.what == "memory" else EXAMPLES
            questions = prompts(rows, args.count, 0 if theirs.has_encoder else examples)
            if args.what == "memory":
                result = memory(ours, theirs, questions[0], args.beam)
            elif args.what == "quality":
                result = quality(ours, theirs, questions, args.beam)
                pairs = zip(titles, theirs.ids, strict=True)
                result["titles_tokenised_alike"] = sum(ours.ids.get(t) == ids for t, ids in pairs)
            else:
                result = start(ours, questions, args.beam)
    setting = {"model": args.model, "beam": args.beam, "questions": len(questions)}
    print(json.dumps(setting | result))


if __name__ == "__main__":
    main()
