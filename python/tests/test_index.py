import datetime
import json
import logging
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from support import CHECKPOINTS, RETAIL, ROOT, command

from burn_static import CatalogError, Index, IndexFileError, ReadWarning

IDS = {"mug": [0, 1], "cup": [0, 2], "pen": [2, 2]}


def ids(index):
    return {name: index.codes(name) for name in index}


def saved(index, folder):
    index.save(folder / "python.bsi")
    return (folder / "python.bsi").read_bytes()


def built_by_command(folder, *arguments):
    command("build", *arguments, "-o", folder / "command.bsi")
    return (folder / "command.bsi").read_bytes()


def retail_frame():
    return pd.read_csv(RETAIL, dtype={"item_id": str}, parse_dates=["first_sold"])


@pytest.mark.parametrize(
    "source",
    [
        lambda: RETAIL,
        lambda: str(RETAIL),
        retail_frame,
        lambda: retail_frame().set_index("item_id").astype({"title": "category"}),
        lambda: pl.from_pandas(retail_frame()),
        lambda: pl.from_pandas(retail_frame()).with_columns(
            pl.col("semantic_id").str.split(" ").cast(pl.Array(pl.UInt8, 4)),
            pl.col("title").cast(pl.Categorical),
            pl.col("first_sold").cast(pl.Date),
        ),
        lambda: pa.Table.from_pandas(retail_frame()).to_reader(100),
        lambda: retail_frame().set_index("item_id").to_dict("index"),
        lambda: retail_frame().to_dict("records"),
    ],
)
def test_every_form_of_a_table_gives_the_file_of_the_command_line(source, tmp_path):
    assert saved(Index.build(source()), tmp_path) == built_by_command(tmp_path, RETAIL)


def test_an_index_of_the_command_line_opens_and_is_described_alike(tmp_path):
    built_by_command(tmp_path, RETAIL, "--vocab-size", 100, "--dense-depth", 1)
    expected = json.loads(command("inspect", tmp_path / "command.bsi", "--json"))
    index = Index.open(tmp_path / "command.bsi")
    assert index.inspect() == {field: expected[field] for field in index.inspect()}
    assert Index.build(RETAIL, vocab_size=100, dense_depth=1).inspect() == index.inspect()
    assert (len(index), 22295 in index, "nothing" in index) == (3179, True, False)
    assert index.codes("22295") == [54, 24, 46, 0]
    assert index.attributes(22295)["price_gbp"] == 1.65
    with pytest.raises(KeyError):
        index.codes("nothing")


@pytest.mark.parametrize(
    "convert",
    [np.array, np.asfortranarray, torch.tensor, lambda rows: np.array(rows, ">u2"), list],
)
def test_rows_are_named_by_their_number(convert):
    index = Index.build(convert(list(IDS.values())))
    assert ids(index) == {"0": [0, 1], "1": [0, 2], "2": [2, 2]}


def test_arrays_take_names_and_attributes():
    prices = {"pen": {"price": 3, "sold": datetime.date(2011, 6, 1)}, "mug": {"price": 7.5}}
    with pytest.warns(ReadWarning, match="the dictionary") as caught:
        index = Index.build(np.array(list(IDS.values())), names=IDS.keys(), attributes=prices)
    assert caught[0].filename == __file__
    assert ids(index) == IDS
    assert index.attributes("pen") == {"price": 3, "sold": "2011-06-01"}
    assert index.attributes("cup") == {}


def test_a_dictionary_may_have_arrays_tags_and_numbers_as_names():
    catalog = {np.int64(7): np.array([1, 2]), "007": "<a_3><b_4><c_5>", "é\n": (6,)}
    assert ids(Index.build(catalog)) == {"7": [1, 2], "007": [3, 4, 5], "é": [6]}


def test_flags_settle_the_columns_and_the_log_says_how_they_were_read(caplog):
    table = pa.table({"a": [5, 6], "b": [1, 1], "c": [2, 3], "code": ["10", "11"]})
    with caplog.at_level(logging.INFO, "burn_static"):
        index = Index.build(table, name_column="a", id_column=["c", "b"], types={"code": "text"})
    assert ids(index) == {"5": [2, 1], "6": [3, 1]}
    assert index.attributes(5) == {"code": "10"}
    assert 'read the table (Parquet): 2 items; name: "a"' in caplog.text


def test_titles_get_the_tokens_of_the_command_line_and_so_do_later_ones(tmp_path):
    titles, tokenizer = ["the red mug", "a pen", "the cup"], CHECKPOINTS / "llama"
    (tmp_path / "titles.txt").write_text("\n".join(titles))
    template = " {id}{eos}"
    flags = ["--tokenizer", tokenizer, "--id-template", template]
    expected = built_by_command(tmp_path, tmp_path / "titles.txt", *flags)
    index = Index.build(titles[:2], tokenizer=tokenizer, id_template=template)
    assert saved(index.update(add=titles[2:]), tmp_path) == expected


def test_an_update_removes_adds_replaces_and_joins():
    old = Index.build(IDS)
    prices = pa.table({"sku": ["mug", "jug", "pen"], "price": [1, 2, 3]})
    new = old.update(remove=["cup"], add={"pen": [1], "jug": [3, 3]}, attributes=prices)
    assert ids(new) == {"mug": [0, 1], "pen": [1], "jug": [3, 3]}
    assert new.attributes("jug") == {"price": 2}
    assert ids(old.update(add=Index.build({"jug": [3]}))) == IDS | {"jug": [3]}
    assert ids(old) == IDS


def test_added_rows_without_names_replace_nothing():
    index = Index.build(np.array([[1, 2], [3, 4]])).update(add=np.array([[5, 6]]))
    assert ids(index) == {"0": [1, 2], "1": [3, 4], "2": [5, 6]}


def test_left_over_row_labels_replace_no_item_in_silence():
    index, filtered = Index.build([[0], [1]]), pd.DataFrame({"sid": [[5], [6], [7], [8]]}).drop(1)
    with pytest.raises(CatalogError, match="replace 1 items such as '0'"):
        index.update(add=filtered)
    assert ids(index.update(add=filtered.rename_axis("item")))["0"] == [5]
    assert list(ids(index.update(add=filtered, numbered=True)).values()) == [
        [0],
        [1],
        [5],
        [7],
        [8],
    ]


def test_the_keys_of_a_dictionary_may_be_columns():
    assert ids(Index.build({"sku": list(IDS), "sid": list(IDS.values())})) == IDS
    either = {"name": [1, 2], "mug": [3, 4]}
    with pytest.raises(CatalogError, match="header=False"):
        Index.build(either)
    assert ids(Index.build(either, header=False)) == either


def test_a_column_is_a_list():
    rows = list(IDS.values())
    for column in (pd.Series(rows), pl.Series(rows), pa.chunked_array([rows]), rows):
        assert ids(Index.build(column, names=IDS.keys())) == IDS
        assert list(Index.build(column)) == ["0", "1", "2"]
    assert ids(Index.build(pd.Series(IDS))) == IDS


DAY = datetime.datetime(2020, 1, 2)


@pytest.mark.parametrize(
    ("cells", "value"),
    [
        *((pa.array([DAY], pa.timestamp(unit)), "2020-01-02") for unit in ("s", "ms", "ns")),
        (pa.array([DAY], pa.timestamp("s", "Asia/Tokyo")), "2020-01-02"),
        (pa.array([DAY], pa.timestamp("s")).dictionary_encode(), "2020-01-02"),
        (pa.array([DAY.date()], pa.date64()), "2020-01-02"),
        (pa.array([4.1], pa.float32()), 4.1),
        (pa.array([None]), None),
        (pl.Series([None]), None),
        (np.datetime64(DAY, "ns"), "2020-01-02"),
        (np.float32(4.1), 4.1),
        (pd.NA, None),
    ],
)
def test_attributes_keep_their_values(cells, value):
    if isinstance(cells, pa.Array | pl.Series):
        table = pa.table if isinstance(cells, pa.Array) else pl.DataFrame
        catalog = table({"sku": ["a"], "sid": [[1]], "it": cells})
    else:
        catalog = {"a": {"sid": [1], "it": cells}}
    assert Index.build(catalog).attributes("a").get("it") == value


def test_advice_names_keywords_and_not_flags():
    records = [{"sku": f"s{n}", "sid": [n], "price": n or "free"} for n in range(20)]
    with pytest.warns(ReadWarning, match='types={"price": "number"} reads'):
        Index.build(records)


def test_a_pickle_holds_the_index(retail):
    assert pickle.loads(pickle.dumps(retail)).inspect() == retail.inspect()


@pytest.mark.parametrize(
    ("catalog", "options", "message"),
    [
        (np.array([[1, 2], [3, -4]]), {}, r"the array, row 1.*-4"),
        (np.array([[1.5, 2]]), {}, r"the array, row 0.*1\.5"),
        (np.array([[2**40, 2]]), {}, "the array, row 0"),
        (np.zeros((0, 3), int), {}, "the array"),
        (np.zeros((2, 2, 2), int), {}, "the array"),
        (np.array([["a"]]), {}, "must hold integers"),
        (np.array([[1], [2]]), {"names": ["a"]}, "the array"),
        (np.array([[1], [2]]), {"names": ["a", "a"]}, "both named"),
        (np.array([[1], [2]]), {"names": "ab"}, "names must be a list"),
        (IDS, {"names": ["a"]}, "names= is for an array"),
        ({}, {}, "the dictionary"),
        ({"a": [1], "b": [-1]}, {}, "the dictionary, line 2"),
        ({"a": [1], "b": object()}, {}, "entry 2.*object"),
        ({7: [1], "7": [2]}, {}, '"7"'),
        ({1.5: [1]}, {}, "a name is a string or an integer"),
        (pa.table({"colour": ["red"]}), {}, "the table.*id_column="),
        (pa.table({"sid": [[1], None]}), {}, "the table, row 1"),
        ({"a": {1, 2}}, {}, "entry 1.*set"),
        ([[1], [2]], {"names": {"a", "b"}}, "a list in order"),
        ([[1], [2]], {"names": ["a"]}, "1 names for 2 items"),
        (pd.DataFrame({"sid": [[1], "a"]}), {}, "the table cannot be read"),
        (7, {}, "got int"),
        ("no-such-file.csv", {}, "no-such-file.csv"),
        (IDS, {"id_colum": "a"}, "unknown field `id_colum`"),
        (IDS, {"vocab_size": -1}, "vocab_size"),
        (IDS, {"vocab_size": 2}, "cup"),
        (IDS, {"types": {"prise": "number"}}, "prise"),
        (IDS, {"id_template": "{id}"}, "needs tokenizer="),
        (IDS, {"tokenizer": object()}, "a folder or a hub name"),
    ],
)
def test_a_bad_catalogue_is_named_with_its_place(catalog, options, message):
    with pytest.raises(CatalogError, match=message):
        Index.build(catalog, **options)


def test_bad_updates_and_files_are_refused(tmp_path):
    index = Index.build(IDS)
    for remove, message in [(["jug"], "jug"), ("mug", "a list"), (IDS, "no item would be left")]:
        with pytest.raises(CatalogError, match=message):
            index.update(remove=remove)
    (tmp_path / "short.bsi").write_bytes(saved(index, tmp_path)[:-9])
    for path in [tmp_path / "short.bsi", tmp_path / "none.bsi", ROOT / "README.md"]:
        with pytest.raises(IndexFileError, match=path.name):
            Index.open(path)
    with pytest.raises(IndexFileError, match="no-folder"):
        index.save(tmp_path / "no-folder/index.bsi")
