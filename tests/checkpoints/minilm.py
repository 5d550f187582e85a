"""Checks the real all-MiniLM-L6-v2 against what `record_bert.py` got from sentence-transformers."""

import json
import os
import subprocess
import tempfile
import unittest
from pathlib import Path

import numpy as np

EXPECTED = json.loads((Path(__file__).parent / "data/minilm.json").read_text(encoding="utf-8"))
BINARY = os.environ.get("BURN_STATIC_BIN", "burn-static")


class MiniLM(unittest.TestCase):
    def test_titles_have_the_embeddings_of_sentence_transformers(self):
        with tempfile.TemporaryDirectory() as folder:
            ids = [BINARY, "ids", "-", "--embed", EXPECTED["model"], "-o", f"{folder}/items.csv"]
            ids += ["--save-embeddings", f"{folder}/items.npy"]
            subprocess.run(ids, input="\n".join(EXPECTED["titles"]), encoding="utf-8", check=True)
            got = np.load(f"{folder}/items.npy")
        np.testing.assert_allclose(got, EXPECTED["vectors"], rtol=0, atol=1e-5)


if __name__ == "__main__":
    unittest.main()
