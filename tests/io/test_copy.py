import csv
import json

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
import yaml
from numpy.testing import assert_array_equal

from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.output import output as output_module
from tests.io.support import FORMS, PLAIN, arrays, fitted, output, read, write, write_tree
from tests.io.test_arrow_input import TABLE, save
from tests.support import PUBLIC_DATA, needs_public_data, read_provenance, read_result

BRANCHES = {
    "small": np.array([1, 2, 255], np.uint8),
    "flag": np.array([True, False, True]),
    "grid": np.arange(12, dtype=np.float32).reshape(3, 2, 2),
    "text": ak.Array(["007", "", 'é, "b"']),
    "hits": ak.Array([[1, 2], [], [2**60]]),
}


@pytest.fixture(autouse=True)
def two_rows_a_batch(monkeypatch, request):
    if "tiny" in request.node.name:
        monkeypatch.setattr(output_module, "BATCH_BYTES", 110)


def branches(path, tree):
    with uproot.open(path, handler=uproot.MemmapSource) as file:
        return {
            branch.name: (
                branch.typename,
                getattr(branch.count_branch, "name", None),
                branch.array(),
            )
            for branch in file[tree].branches
        }


def assert_copied(original, copy, repeats=1):
    for name, (typename, counter, values) in original.items():
        assert copy[name][:2] == (typename, counter)
        assert ak.array_equal(copy[name][2], ak.concatenate([values] * repeats), equal_nan=True), (
            name
        )


def test_tiny_trees_keep_their_name_types_and_values(tmp_path):
    inputs = [write_tree(tmp_path / name, BRANCHES, "dir/kin") for name in ("a.root", "b.root")]
    path = write(tmp_path / "q.root", inputs, mode="copy")
    assert_copied(branches(inputs[0], "dir/kin"), branches(path, "dir/kin"), repeats=2)
    assert_array_equal(read_result(str(path))["Q"], fitted(0, 6)["Q"])


def test_tiny_tree_to_parquet(tmp_path):
    path = write(tmp_path / "q.parquet", [write_tree(tmp_path / "a.root", BRANCHES)], mode="copy")
    table = pq.read_table(path)
    assert {name: table[name].to_pylist() for name in BRANCHES} == {
        name: values.tolist() for name, values in BRANCHES.items()
    }
    assert table["small"].type == pa.uint8()


@pytest.mark.parametrize("form", ["parquet", "stream"])
def test_tiny_tables_are_copied_untouched(tmp_path, form):
    source = save(tmp_path / "in", form)
    table = pq.read_table(write(tmp_path / "q.parquet", [source], mode="copy"))
    assert table.select(TABLE.column_names).to_pydict() == TABLE.to_pydict()
    assert table.schema.types[:5] == TABLE.schema.types[:5]
    warnings = []
    path = write(tmp_path / "q.arrow", [source], mode="copy", warn=warnings.append)
    table = pa.ipc.open_file(path.read_bytes()).read_all()
    assert table.select(TABLE.column_names).to_pydict() == TABLE.to_pydict()
    assert ["'kind' as plain values" in warning for warning in warnings] == [True]


def test_tiny_table_to_root_announces_each_change(tmp_path):
    source = save(tmp_path / "in", "parquet", TABLE.select(["x", "kind", "kin", "mu", "pair"]))
    warnings = []
    stored = arrays(
        write(tmp_path / "q.root", [source], mode="copy", warn=warnings.append), "qfactor"
    )
    assert_array_equal(stored["kin.m"], [1, np.nan, 3])
    assert_array_equal(np.concatenate(stored["mu.pt"]), [1, np.nan, 4, 5])
    assert stored["kind"].tolist() == ["a", "", "b"]
    assert stored["pair"].tolist() == TABLE["pair"].to_pylist()
    for change in ("missing values of 'x'", "lengths in 'nmu_pt'", "fields 'kin.m'"):
        assert change in " ".join(warnings)


def test_tiny_table_to_csv_quotes_text_and_spreads_fields(tmp_path):
    table = TABLE.select(["id", "kin", "day", "kind"]).append_column("t", [["1e5", 'a,"\n', None]])
    path = write(tmp_path / "q.csv", [save(tmp_path / "in", "parquet", table)], mode="copy")
    text = path.read_text().split("\n", 1)[1]
    assert text.startswith("id,kin.m,day,kind,t,entry,")
    assert '\n9007199254740993,1.0,2020-01-01,"a","1e5",0,' in text
    assert '\n,,2020-01-01,,"a,""\n",1,' in text


def test_csv_cells_stay_as_typed(tmp_path):
    (tmp_path / "a.csv").write_text("x;code;note\n1;007;NA\n")
    (tmp_path / "b.csv").write_text('note;x;code\n"a;1,5";0,10;12\n')
    inputs = [tmp_path / "a.csv", tmp_path / "b.csv"]
    lines = write(tmp_path / "q.csv", inputs, mode="copy").read_text().splitlines()[2:]
    assert [row[:3] for row in csv.reader(lines)] == [["1", "007", "NA"], ["0.10", "12", "a;1,5"]]
    table = pq.read_table(write(tmp_path / "q.parquet", inputs, mode="copy"), columns=["x", "code"])
    assert table.to_pydict() == {"x": [1.0, 0.1], "code": ["007", "12"]}


@pytest.mark.parametrize(
    ("columns", "suffix", "message"),
    [
        (["id", "ok"], "root", r"'id', 'ok' \(missing values"),
        (["day"], "root", r"'day' \(it has the type date32"),
        (["mu", "x"], "csv", r"'mu' \(of the type list"),
        (["x", "x"], "arrow", "two columns have this name"),
    ],
)
def test_what_cannot_be_copied_is_named_beforehand(tmp_path, columns, suffix, message):
    source = save(tmp_path / "in", "stream", TABLE.select(columns))
    with pytest.raises(InputError, match=message):
        output(tmp_path / f"q.{suffix}", [source], mode="copy")


@pytest.mark.parametrize("form", ["tlv_unsplit", "tlv_default", "tlv_split"])
def test_classes_can_go_to_parquet_but_not_to_root(tmp_path, form):
    inputs = [FORMS / f"{form}.root"]
    with pytest.raises(
        InputError, match=r"'p4' \(uproot cannot write the class TLorentzVector.*drop: \[p4\]"
    ):
        output(tmp_path / "q.root", inputs, mode="copy")
    path = write(tmp_path / "q.parquet", inputs, mode="copy")
    assert_array_equal(read(path, "p4.M()"), read(inputs, "p4.M()"))


@pytest.mark.parametrize("other", ["leaflist.root", "float16.root"])
def test_files_that_differ_need_an_output_each(tmp_path, other):
    with pytest.raises(InputError, match=r"differ in .*\{stem\}"):
        output(tmp_path / "q.root", [PLAIN, FORMS / other], mode="copy")


def test_an_input_that_shrinks_meanwhile_is_noticed(tmp_path):
    source = tmp_path / "a.csv"
    source.write_text("x\n1\n2\n")
    planned = output(tmp_path / "q.csv", [source], mode="copy")
    source.write_text("x\n1\n")
    with pytest.raises(InputError, match="changed while being read"):
        planned.write(fitted, [{}])
    assert list(tmp_path.iterdir()) == [source]


@needs_public_data
def test_nanoaod_keeps_all_its_branches_and_unsigned_counters(tmp_path):
    source = PUBLIC_DATA / "public-forms" / "nanoAOD_2015_CMS_Open_Data_ttbar.root"
    path = write(tmp_path / "q.root", [source], mode="copy")
    assert_copied(branches(source, "Events"), branches(path, "Events"))


@pytest.mark.parametrize("source", ["root", "parquet", "csv"])
@pytest.mark.parametrize("target", ["root", "parquet", "csv"])
def test_a_dropped_column_gives_its_name_to_ours(tmp_path, source, target):
    first = write(
        tmp_path / f"in.{source}", mode="copy", prefix="a_", rename={"Q": "Weight"}, dtype="float32"
    )
    options = {"mode": "copy", "rename": {"sQ": "Weight"}}
    with pytest.raises(InputError, match=r"column out, with output\.drop"):
        output(tmp_path / f"out.{target}", [first], **options)
    drop = ["Weight", "phi"] + ["a_Q_replicas"] * (source != "csv")
    copy = write(tmp_path / f"out.{target}", [first], drop=drop, **options)
    assert_array_equal(read(copy, "Weight", "mass"), [fitted(0, 2000)["sQ"], arrays(PLAIN)["mass"]])
    with pytest.raises(InputError, match="phi"):
        read(copy, "phi")


def test_dropping_what_cannot_be_copied(tmp_path):
    copy = write(tmp_path / "a.root", [FORMS / "tlv_split.root"], mode="copy", drop=["p4"])
    assert list(arrays(copy))[:3] == ["cos_theta", "phi", "entry"]
    with pytest.raises(InputError, match=r"no whole column 'kin\.mass'"):
        output(tmp_path / "b.root", [FORMS / "leaflist.root"], mode="copy", drop=["kin.mass"])
    with pytest.raises(InputError, match="Add 'mode: copy'"):
        output(tmp_path / "b.root", drop=["mass"])


def follow_the_advice(path, inputs, drop=()):
    with pytest.raises(InputError) as refusal:
        output(path, inputs, mode="copy", drop=drop)
    drop = yaml.safe_load(str(refusal.value).rpartition("output.drop: ")[2])
    write(path, inputs, mode="copy", drop=drop, warn=lambda _: None)
    return drop


@pytest.mark.parametrize(
    ("suffix", "refused"), [("root", {"id", "ok", "day"}), ("csv", {"mu", "pair"})]
)
def test_the_columns_to_drop_can_be_pasted(tmp_path, suffix, refused):
    odd = ["a, b", "null", "#", *(f"c{i}" for i in range(20))]
    table = TABLE
    for name in odd:
        table = table.append_column(name, [[{"inner": [[1]], "fine": 1.0}] * 3])
    source = save(tmp_path / "in", "stream", table)
    assert set(follow_the_advice(tmp_path / f"q.{suffix}", [source], ["x"])) == {
        "x",
        *refused,
        *odd,
    }


@needs_public_data
@pytest.mark.parametrize("suffix", ["root", "csv"])
def test_the_classes_to_drop_can_be_pasted(tmp_path, suffix):
    source = PUBLIC_DATA / "public-forms" / "uproot-HZZ-objects.root"
    assert "muonp4" in follow_the_advice(tmp_path / f"q.{suffix}", [source])


@pytest.mark.parametrize("ids", [[10**20, 10**20 + 1], [-1, 2**64 - 1]])
def test_integers_beyond_64_bits_stay_text(tmp_path, ids):
    source = tmp_path / "a.csv"
    source.write_text(f"id,x\n{ids[0]},{10**20}\n{ids[1]},0.5\n")
    table = pq.read_table(write(tmp_path / "q.parquet", [source], mode="copy"), columns=["id", "x"])
    assert table.to_pydict() == {"id": list(map(str, ids)), "x": [1e20, 0.5]}
    assert Dataset([str(source)]).read(labels={"g": "id"})["g"].tolist() == list(map(str, ids))


RANGE = {"kind": "range", "name": "key", "start": 0, "stop": 30, "step": 10}


def as_pandas_saves(path, index, id_type="Int64", **others):
    types = {"x": "float64", "id": id_type}
    record = {
        "index_columns": [index],
        "column_indexes": [{"name": None, "pandas_type": "unicode"}],
        "columns": [{"name": n, "field_name": n, "numpy_type": t} for n, t in types.items()],
    }
    table = TABLE.select(list(types))
    save(path, "parquet", table.replace_schema_metadata({"pandas": json.dumps(record), **others}))
    return path, record


@pytest.mark.parametrize("index", [RANGE, "x"])
@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_metadata_is_kept_also_through_a_second_copy(tmp_path, index, suffix):
    source, record = as_pandas_saves(tmp_path / "in", index, beam="8 GeV")
    first = write(tmp_path / "first.parquet", [source], mode="copy")
    path = write(tmp_path / f"q.{suffix}", [first], mode="copy", prefix="b_")
    schema = pq.read_schema(path) if suffix == "parquet" else pa.ipc.open_file(path).schema
    assert (schema.pandas_metadata, schema.metadata[b"beam"]) == (record, b"8 GeV")
    assert read_provenance(str(path))["output"]["names"]["Q"] == "b_Q"


def test_metadata_of_a_dropped_column_goes(tmp_path):
    source, record = as_pandas_saves(tmp_path / "in", "id", units='{"id": "none"}')
    path = write(tmp_path / "q.parquet", [source], mode="copy", drop=["id"], rename={"Q": "id"})
    schema = pq.read_schema(path)
    assert schema.pandas_metadata == record | {
        "index_columns": [],
        "columns": record["columns"][:1],
    }
    assert b"units" not in schema.metadata


def test_a_chain_keeps_the_metadata_that_holds_for_all_of_it(tmp_path):
    first, _ = as_pandas_saves(tmp_path / "a", RANGE, "int64", beam="8", day="1")
    second, record = as_pandas_saves(tmp_path / "b", RANGE, beam="8", day="2")
    warnings = []
    path = write(tmp_path / "q.parquet", [first, second], mode="copy", warn=warnings.append)
    schema = pq.read_schema(path)
    assert schema.pandas_metadata == record | {"index_columns": []}
    assert set(schema.metadata) == {b"pandas", b"beam", b"qfactor_provenance"}
    assert ["index 'key'" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("text", ["{", "[1]", '{"columns": [1]}', '{"index_columns": [{}]}'])
def test_damaged_pandas_metadata_is_left_out(tmp_path, text):
    source, _ = as_pandas_saves(tmp_path / "in", "x", pandas=text)
    assert not pq.read_schema(write(tmp_path / "q.parquet", [source], mode="copy")).pandas_metadata


def test_awkward_reads_the_copy_of_its_own_file(tmp_path):
    try:
        pa.float64().to_pandas_dtype()
    except ImportError:
        pytest.skip("with an old pyarrow, Awkward reads Parquet only where pandas is installed")
    ak.to_parquet(ak.Array({"x": [1.0, 2.0]}), tmp_path / "in.parquet")
    copy = ak.from_parquet(write(tmp_path / "q.parquet", [tmp_path / "in.parquet"], mode="copy"))
    assert (copy.x.tolist(), copy.Q.tolist()) == ([1, 2], fitted(0, 2)["Q"].tolist())
