"""The tests run `$BURN_STATIC_BIN` on a tiny trained model. `.ci/serve` installs what they need."""

from pathlib import Path

import pytest
from harness import Edition, editions, items_of, serve

TESTS = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def model():
    return TESTS / "train/fixtures/model-v1"


@pytest.fixture(scope="session")
def names(model):
    return list(items_of(model / "index.bsi"))


@pytest.fixture(scope="session")
def queries(names):
    return [{"history": names[at : at + 3], "top_k": 5} for at in range(len(names))]


@pytest.fixture(scope="session")
def markup():
    return '<img src=x onerror="document.title=1"><script>document.title=2</script>&amp;'


@pytest.fixture(scope="session")
def catalog(model, markup, tmp_path_factory):
    """The model's items, with titles and prices. The first one's title is HTML."""
    items = enumerate(items_of(model / "index.bsi").items())
    rows = [(name, codes, f"Café cup no{n}." if n else markup, n) for n, (name, codes) in items]
    return Edition.build(tmp_path_factory.mktemp("catalog") / "index.bsi", rows)


@pytest.fixture(scope="session")
def indexes(model, tmp_path_factory):
    """Large enough for one that is never freed to show in the server's memory."""
    return editions(model, tmp_path_factory.mktemp("editions"), new_items=20_000)


@pytest.fixture
def index_file(catalog, tmp_path):
    catalog.move_to(tmp_path / "index.bsi")
    return tmp_path / "index.bsi"


@pytest.fixture
def start(model, index_file):
    return lambda *flags, **token: serve(
        "serve", "--model", model, "--index", index_file, *flags, **token
    )


@pytest.fixture
def server(start):
    with start() as server:
        yield server
