import awkward as ak
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset, list_trees
from qfactor_cli.io.root import ttree
from qfactor_cli.messages import collecting
from tests.io.support import FORMS, PLAIN, arrays, python, read, write_tree
from tests.support import PUBLIC_DATA, needs_public_data

NAMES = ("mass", "cos_theta", "phi")
VECTOR = ("p4.M()", "cos_theta", "phi")


@pytest.mark.parametrize(
    ("files", "names", "tolerance"),
    [
        ("plain.root", NAMES, 0),
        ("chain_?.root", NAMES, 0),
        ("empty.root chain_a.root empty.root chain_b.root", NAMES, 0),
        ("rntuple.root", NAMES, 0),
        ("subdir.root", NAMES, 0),
        ("subdir.root:analysis/omega/events", NAMES, 0),
        ("cycles.root", NAMES, 0),
        ("float16.root", NAMES, 6.2e-5),
        ("double32.root", NAMES, 1.9e-7),
        ("leaflist.root", [f"kin.{name}" for name in NAMES], 0),
        ("names_dots.root", [f"1 * omega.{name}" for name in NAMES], 0),
        ("names_spaces.root", ("omega mass", "`cos theta` + 0", "phi (rad)"), 0),
        ("tlv_unsplit.root", VECTOR, 5e-16),
        ("tlv_default.root", VECTOR, 5e-16),
        ("tlv_split.root", VECTOR, 5e-16),
    ],
)
def test_every_layout_gives_the_same_events(files, names, tolerance):
    values = read([FORMS / file for file in files.split()], *names)
    assert_allclose(values, list(arrays(PLAIN).values()), rtol=0, atol=tolerance)


def test_an_older_cycle_can_be_asked_for():
    assert len(read(FORMS / "cycles.root", "mass", tree="events;1")) == 1000


def test_an_empty_tree_has_columns_but_no_rows():
    dataset = Dataset([str(FORMS / "empty.root")])
    assert (dataset.rows, dataset.columns()) == (0, dict.fromkeys(NAMES, "float64"))
    assert dataset.read(numbers={"a": "mass"}, labels={"b": "phi"})["b"].shape == (0,)


def test_choosing_among_trees(tmp_path):
    path = tmp_path / "two.root"
    with uproot.recreate(path) as file:
        file.mktree("data", {"x": np.ones(2)})
        file.mktree("mc/truth", {"x": np.zeros(3)})
    assert list_trees(str(path)) == {"data": 2, "mc/truth": 3}
    assert read([path, f"{path}:mc/truth"], "x", tree="data").tolist() == [1, 1, 0, 0, 0]
    with pytest.raises(InputError, match="several trees: data, mc/truth"):
        read(path, "x")
    with pytest.raises(InputError, match="Did you mean 'mc/truth'"):
        read(path, "x", tree="truth")


def test_a_column_absent_from_one_file_names_that_file():
    with pytest.raises(InputError, match=r"leaflist\.root.*no column 'mass'"):
        read([PLAIN, FORMS / "leaflist.root"], "mass")


def test_a_file_listed_twice_is_noticed_through_a_link(tmp_path):
    (tmp_path / "link").symlink_to(PLAIN)
    with collecting() as warnings:
        Dataset([str(PLAIN), str(tmp_path / "link")])
    assert len(warnings) == 1
    assert "listed twice" in warnings[0]


def test_a_backup_in_the_folder_is_noticed(tmp_path):
    for name in ("a.root", "a.root.bak", "b.root.1", "b.root.2"):
        (tmp_path / name).write_bytes(PLAIN.read_bytes())
    with collecting() as warnings:
        Dataset([str(tmp_path)])
    assert len(warnings) == 1
    assert "a.root.bak' is named like a copy" in warnings[0]


@pytest.mark.parametrize("threads", [1, 3])
def test_many_baskets_arrive_in_order(tmp_path, monkeypatch, threads):
    monkeypatch.setattr(ttree, "BATCH_BYTES", 100_000)
    x = np.arange(400_000.0)
    with uproot.recreate(tmp_path / "a.root", compression=uproot.LZ4(1)) as file:
        tree = file.mktree("t", {"x": "f8", "v": "var * float64"})
        for part in np.split(x, [*range(1000, 100_000, 3000)]):
            tree.extend({"x": part, "v": ak.unflatten(-part, np.ones(len(part), int))})
    assert_array_equal(read(tmp_path / "a.root", "x", "v[0]", threads=threads), [x, -x])


def test_an_rntuple_with_several_clusters_and_nested_fields(tmp_path):
    part = ak.Array([{"mu": [{"pt": 1.0}], "o": None, "s": "a"}, {"mu": [], "o": 2, "s": "b"}])
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mkrntuple("t", part).extend(part[[1, 0]])
    assert_array_equal(
        read(tmp_path / "a.root", "mu[0].pt", "o", "s == 'b'"),
        [[1, np.nan, np.nan, 1], [np.nan, 2, 2, np.nan], [0, 1, 1, 0]],
    )


@pytest.mark.parametrize("form", ["plain.root", "rntuple.root"])
def test_damaged_files_are_named(tmp_path, form):
    whole, path = (FORMS / form).read_bytes(), tmp_path / "bad.root"
    hole = whole[:3000] + bytes(9000) + whole[12_000:]
    for data in (whole[:5], whole[:200], whole[:-1], hole, b""):
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"bad\.root"):
            read(path, *NAMES)


def test_reading_leaves_no_thread_and_loads_no_other_format(tmp_path):
    (tmp_path / "a.csv").write_text("mass\n1.5\n")
    script = """
        import sys, threading
        import qfactor_cli.output.output
        from qfactor_cli.io.dataset import Dataset
        with Dataset(sys.argv[1:], threads=2) as dataset:
            dataset.read(numbers={"m": "mass"})
        heavy = {"uproot", "awkward", "pyarrow.csv", "scipy", "numba"} & set(sys.modules)
        print(threading.active_count(), *sorted(heavy))
    """
    root = write_tree(tmp_path / "a.root", {"mass": np.ones(3)})
    assert python(script, root).stdout == b"1 awkward uproot\n"
    assert python(script, tmp_path / "a.csv").stdout == b"1 pyarrow.csv\n"


@needs_public_data
@pytest.mark.parametrize(
    ("pattern", "flat", "jagged"),
    [
        ("uproot-HZZ.root", "MET_px", "Muon_Px"),
        ("Run2012BC_*", "nMuon", "Muon_pt"),
        ("nanoAOD_*", "PV_z", "Jet_pt"),
        ("uproot-Zmumu-*", "M", None),
    ],
)
def test_public_files_match_uproot(pattern, flat, jagged):
    for path in sorted((PUBLIC_DATA / "public-forms").glob(pattern)) or [None]:
        with uproot.open(path, handler=uproot.MemmapSource) as file:
            tree = file.values()[0]
            expected = {flat: tree[flat].array()}
            if jagged:
                padded = ak.pad_none(tree[jagged].array(), 2)
                expected[f"{jagged}[1]"] = ak.fill_none(padded[:, 1], np.nan)
        assert_array_equal(np.atleast_2d(read(path, *expected)), list(expected.values()))


@needs_public_data
def test_vectors_of_four_vectors_match_the_flat_file():
    objects = read(
        PUBLIC_DATA / "public-forms/uproot-HZZ-objects.root", "(muonp4[0] + muonp4[1]).mass"
    )
    flat = arrays(PUBLIC_DATA / "public-forms/uproot-HZZ.root")
    e, x, y, z = (
        np.array(
            [row[:2].sum(dtype=float) if len(row) > 1 else np.nan for row in flat[f"Muon_{c}"]]
        )
        for c in ("E", "Px", "Py", "Pz")
    )
    assert_allclose(objects, np.sqrt(e**2 - x**2 - y**2 - z**2), rtol=1e-9)


def test_one_changed_bit_in_an_rntuple_page_is_noticed(tmp_path):
    data = bytearray((FORMS / "rntuple.root").read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "bad.root").write_bytes(data)
    with pytest.raises(InputError, match="fails its checksum"):
        read(tmp_path / "bad.root", *NAMES)
