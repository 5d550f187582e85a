"""What the pages say of each other and of the code."""

import re
import textwrap
import tomllib

import pytest
from pages import PAGES, ROOT, blocks, prose


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for path in re.findall(r"`((?:docs|examples|benches|\.ci)/[\w./-]+)", prose(page)):
        assert (ROOT / path).exists(), path


def test_the_readme_lists_every_page():
    readme = prose(ROOT / "README.md")
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_the_tutorial_quotes_its_example():
    example = (ROOT / "examples/tutorial.rs").read_text(encoding="utf-8")
    quotes = [code for _, code in blocks(ROOT / "docs/tutorial.md", "rust")]
    assert quotes
    for code in quotes:
        assert code in example or textwrap.indent(code, "    ") in example, code


def test_the_pages_name_the_versions_of_the_manifest():
    manifest = tomllib.loads((ROOT / "Cargo.toml").read_text(encoding="utf-8"))
    burn = f'burn = {{ version = "{manifest["dependencies"]["burn"]["version"]}"'
    for page in ["README.md", "docs/tutorial.md"]:
        assert burn in (ROOT / page).read_text(encoding="utf-8"), page
    version = manifest["package"]["version"]
    assert f"\n## {version}\n" in prose(ROOT / "CHANGELOG.md")
    assert f'\nversion = "{version}"\n' in (ROOT / "python/Cargo.toml").read_text(encoding="utf-8")
