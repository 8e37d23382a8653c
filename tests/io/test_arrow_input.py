import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset, list_trees
from tests.io.support import read

NAN = np.nan
TABLE = pa.table(
    {
        "x": [1.5, None, 2.5],
        "id": [2**53 + 1, None, 2**53],
        "ok": [True, False, None],
        "kind": pa.array(["a", None, "b"]).dictionary_encode(),
        "kin": [{"m": 1.0}, None, {"m": 3.0}],
        "mu": [[{"pt": 1.0}, {"pt": None}], None, [{"pt": 4.0}, {"pt": 5.0}]],
        "pair": pa.array([[1, 2], [3, 4], [5, 6]], pa.list_(pa.int8(), 2)),
        "price": [Decimal("0.1"), Decimal("0.7"), None],
        "day": [datetime.date(2020, 1, 1)] * 3,
    }
)


def save(path, form, table=TABLE):
    if form == "parquet":
        pq.write_table(table, path, row_group_size=2)
    else:
        options = pa.ipc.IpcWriteOptions(compression="zstd")
        start = pa.ipc.new_stream if form == "stream" else pa.ipc.new_file
        with start(str(path), table.schema, options=options) as writer:
            writer.write_table(table, max_chunksize=2)
    return path


@pytest.fixture(params=["parquet", "file", "stream"])
def path(request, tmp_path):
    return save(tmp_path / "no-suffix", request.param)


def test_nulls_and_nested_columns(path):
    expected = {
        "x": [1.5, NAN, 2.5],
        "ok": [1, 0, NAN],
        "kind == 'b'": [0, NAN, 1],
        "kin.m": [1, NAN, 3],
        "mu[1].pt": [NAN, NAN, 5],
        "len(mu.pt)": [2, NAN, 2],
        "pair[1]": [2, 4, 6],
        "price": [0.1, 0.7, NAN],
    }
    assert_array_equal(read(path, *expected), list(expected.values()))
    assert Dataset([str(path)]).read(labels={"g": "id"})["g"].tolist() == TABLE["id"].to_pylist()
    assert list_trees(str(path)) == {}


def test_an_unusable_type_matters_only_when_used(path):
    with pytest.raises(InputError, match="'day' cannot be read: it has the type date32"):
        read(path, "day")


def test_every_truncation_is_noticed(path):
    whole = path.read_bytes()
    for size in range(8, len(whole), 8):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="no-suffix"):
            read(path, "x")


@pytest.mark.parametrize("second", [["a"], [0.5]])
def test_labels_that_would_merge_across_files_are_refused(tmp_path, second):
    save(tmp_path / "a.parquet", "parquet", pa.table({"id": [2**53, 2**53 + 1]}))
    save(tmp_path / "b.parquet", "parquet", pa.table({"id": second}))
    with pytest.raises(InputError, match="one type in all files"):
        Dataset([str(tmp_path)]).read(labels={"g": "id"})


def test_unsigned_labels_do_not_wrap_onto_negative_ones(tmp_path):
    save(tmp_path / "a.parquet", "parquet", pa.table({"id": np.array([2**64 - 1], np.uint64)}))
    save(tmp_path / "b.parquet", "parquet", pa.table({"id": [-1]}))
    with pytest.raises(InputError, match="all signed or all unsigned"):
        Dataset([str(tmp_path)]).read(labels={"g": "id"})


def test_a_second_stream_is_not_dropped_silently(tmp_path):
    path = save(tmp_path / "a", "stream")
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(InputError, match="several Arrow streams"):
        read(path, "x")


def test_a_categorical_column_of_polars_is_read(tmp_path):
    words = pa.array(["EB", "EE"], pa.string_view())
    kinds = pa.DictionaryArray.from_arrays(pa.array([1, None, 0], pa.uint32()), words)
    table = pa.table({"kind": kinds})
    with pa.ipc.new_file(tmp_path / "a.arrow", table.schema) as file:
        file.write_table(table)
    labels = Dataset([str(tmp_path / "a.arrow")]).read(labels={"kind": "kind"})
    assert labels["kind"].tolist() == ["EE", None, "EB"]
