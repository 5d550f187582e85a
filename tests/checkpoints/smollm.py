"""Checks the real SmolLM2-135M-Instruct against what `record.py` got from `transformers`."""

import json
import os
import subprocess
import tempfile
import unittest
from pathlib import Path

EXPECTED = json.loads((Path(__file__).parent / "data/smollm.json").read_text(encoding="utf-8"))
BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")
DEVICE = os.environ.get("BURN_STATIC_DEVICE", "flex")


class SmolLM(unittest.TestCase):
    def check(self, answers, scoring, *flags):
        model, titles = EXPECTED["model"], [name for name, _ in EXPECTED["items"]]
        queries = "".join(json.dumps(answer["query"]) + "\n" for answer in answers)
        with tempfile.TemporaryDirectory() as folder:
            index = f"{folder}/titles.bsi"
            build = [BINARY, "build", "-", "--tokenizer", model, "-o", index]
            subprocess.run(build, input="\n".join(titles), encoding="utf-8", check=True)
            retrieve = [BINARY, "retrieve", "--model", model, "--index", index, "--device", DEVICE]
            retrieve += ["--scoring", scoring, *flags]
            lines = subprocess.check_output(retrieve, input=queries, encoding="utf-8").splitlines()

        for line, answer in zip(lines, answers, strict=True):
            hits = json.loads(line)["hits"]
            self.assertCountEqual([hit["item"] for hit in hits], titles)
            for hit in hits:
                item = titles.index(hit["item"])
                self.assertEqual(hit["codes"], EXPECTED["ids"][item])
                self.assertAlmostEqual(hit["score"], answer[scoring][item], delta=1e-3)

    def test_titles_have_the_tokens_and_scores_of_transformers(self):
        self.check(EXPECTED["answers"], "full")

    def test_a_question_goes_into_the_models_own_chat_template(self):
        self.check(EXPECTED["chat"], "allowed", "--chat")


if __name__ == "__main__":
    unittest.main()
