"""The examples in `docs/python.md`."""

import re
import sys

import pytest
from support import ROOT, script

PAGE = (ROOT / "docs/python.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def test_the_first_example_prints_what_the_page_shows(tmp_path):
    assert f"```text\n{script(EXAMPLES[0], tmp_path)}```" in PAGE


def test_the_example_of_the_readme_finds_every_item(tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    [example] = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    assert sorted(script(example, tmp_path).split()[::2]) == ["cup", "mug", "pen"]


@pytest.mark.release
def test_all_examples_run_in_order(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable)
    printed = script("\n".join(EXAMPLES), tmp_path)
    assert "\nRome\n" in printed and "\nParis\ntop_k: must be" in printed
    assert "|[Rome, " in printed
