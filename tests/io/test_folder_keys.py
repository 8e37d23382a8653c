"""Partitioned tables, against pyarrow's own reading of the folder."""

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.locations import with_folder_keys
from tests.io.support import read, write

TABLE = pa.table(
    {
        "x": [0.5, 1.5, 2.5, 3.5, 4.5],
        "run": pa.array([10, 2, None, -3, 2], pa.int32()),
        "beam pol": ["7", "a/b =%é", "7", None, "x"],
    }
)


def partitioned(folder, format="parquet"):
    keys = TABLE.column_names[1:]
    ds.write_dataset(TABLE, folder, format=format, partitioning=keys, partitioning_flavor="hive")
    return folder


def labels(*files):
    dataset = Dataset([str(file) for file in files])
    found = dataset.read(labels={name: name for name in dataset.columns()})
    return pa.table({name: values.tolist() for name, values in found.items()}).sort_by("x")


def save(folder, *names, **columns):
    for i, name in enumerate(names):
        (folder / name).mkdir(parents=True)
        pq.write_table(pa.table({"x": [i], **columns}), folder / name / "a.parquet")


@pytest.mark.parametrize("format", ["parquet", "arrow", "csv"])
def test_keys_are_columns_in_expressions_and_copies(tmp_path, format):
    folder = partitioned(tmp_path / "above=1" / "table", format)
    expected = ds.dataset(folder, format=format, partitioning="hive").to_table().sort_by("x")
    assert labels(folder).to_pydict() == expected.to_pydict() == TABLE.to_pydict()
    assert (read(folder, "run == 2") == 1).sum() == 2
    assert (
        pq.read_table(write(tmp_path / "q.parquet", [folder], mode="copy"))
        .select(TABLE.column_names)
        .sort_by("x")
        == expected
    )
    assert labels(write(tmp_path / "q.csv", [folder], mode="copy"))["run"] == labels(folder)["run"]


def test_a_pattern_or_a_list_gives_the_same_columns(tmp_path):
    folder = partitioned(tmp_path / "above=1")
    assert labels(folder / "*" / "*" / "*.parquet") == labels(folder)
    assert labels(*folder.rglob("*.parquet")) == labels(folder)
    assert labels(next(folder.rglob("*.parquet"))).column_names == ["x"]


@pytest.mark.parametrize(
    ("folders", "expected"),
    [
        (["k=1"], [1]),
        (["k=01", "k=2/below"], [1, 2]),
        (["k=1", "plain"], [1, None]),
        (["k=1", f"k={2**53 + 1}"], [1, 2**53 + 1]),
        (["k=1", f"k={2**63}"], ["1", str(2**63)]),
        (["k=1.1", "k=1.10", "k="], ["1.1", "1.10", ""]),
    ],
)
def test_a_key_has_one_type(tmp_path, folders, expected):
    save(tmp_path, *folders)
    assert labels(tmp_path)["k"].to_pylist() == expected


def test_a_stored_column_wins(tmp_path):
    save(tmp_path, "k=1", k=[1.5])
    assert labels(tmp_path)["k"].to_pylist() == [1.5]


def test_keys_reach_a_root_copy(tmp_path):
    save(tmp_path / "in", "k=4", "k=5")
    assert read(write(tmp_path / "q.root", [tmp_path / "in"], mode="copy"), "k").tolist() == [4, 5]


def test_a_key_with_two_values_is_refused(tmp_path):
    save(tmp_path, "k=1/k=2")
    with pytest.raises(InputError, match="give 'k' two values"):
        labels(tmp_path)


def test_the_folders_of_root_files_hold_no_keys(tmp_path):
    (folder := tmp_path / "cut=loose" / "cut=tight").mkdir(parents=True)
    (folder / "a.root").touch()
    assert with_folder_keys([str(tmp_path)]) == [(str(folder / "a.root"), {})]
