"""Checks the real google/flan-t5-small against what `record.py` got from `transformers`."""

import json
import os
import subprocess
import tempfile
import unittest
from pathlib import Path

HERE = Path(__file__).parent
BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")
DEVICE = os.environ.get("BURN_STATIC_DEVICE", "flex")


class Flan(unittest.TestCase):
    def test_titles_have_the_tokens_ranks_and_scores_of_transformers(self):
        expected = json.loads((HERE / "data/flan.json").read_text(encoding="utf-8"))
        model, ids, scores = expected["model"], expected["ids"], expected["scores"]
        queries = "".join(json.dumps({"text": text, "top_k": len(ids)}) + "\n" for text in scores)
        with tempfile.TemporaryDirectory() as folder:
            index = f"{folder}/titles.bsi"
            build = [BINARY, "build", "-", "--tokenizer", model, "-o", index]
            subprocess.run(build, input="\n".join(ids), encoding="utf-8", check=True)
            retrieve = [BINARY, "retrieve", "--model", model, "--index", index, "--device", DEVICE]
            lines = subprocess.check_output(retrieve, input=queries, encoding="utf-8").splitlines()

        for line, wanted in zip(lines, scores.values(), strict=True):
            hits = json.loads(line)["hits"]
            self.assertEqual([hit["item"] for hit in hits], sorted(wanted, key=wanted.get)[::-1])
            for hit in hits:
                self.assertEqual(hit["codes"], ids[hit["item"]])
                self.assertAlmostEqual(hit["score"], wanted[hit["item"]], delta=1e-3)


if __name__ == "__main__":
    unittest.main()
