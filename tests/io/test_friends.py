import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from numpy.testing import assert_array_equal

from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Friend
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset, open_input
from qfactor_cli.messages import collecting
from tests.io.support import in_root, needs_root, write, write_tree
from tests.support import paper_config


def chain(folder, name, columns, cuts=()):
    """The columns in several files, whose formats take turns."""
    edges = [0, *cuts, len(next(iter(columns.values())))]
    files = []
    for i in range(len(edges) - 1):
        part = {key: values[edges[i] : edges[i + 1]] for key, values in columns.items()}
        files.append(str(folder / f"{name}{i}.{'parquet' if i % 2 else 'root'}"))
        if i % 2:
            pq.write_table(pa.table(part), files[-1], row_group_size=17)
        else:
            write_tree(files[-1], part)
    return files


def value(dataset, text):
    return dataset.read(numbers={"key": text})["key"]


@pytest.mark.parametrize("seed", range(5))
def test_rows_stay_together_however_the_files_are_cut(tmp_path, seed):
    rng = np.random.default_rng(seed)
    x, y, z = rng.normal(size=(3, 100))
    files = [
        chain(tmp_path, name, {name: values}, sorted(rng.integers(0, 101, count)))
        for name, values, count in (("x", x, 3), ("y", y, seed % 3), ("z", z, 4))
    ]
    friends = [Friend(files=files[1]), Friend(files=files[2], name="far")]
    dataset = Dataset(files[0], friends=friends, define={"both": "y * far.z"})
    assert_array_equal(value(dataset, "x + both - z"), x + y * z - z)
    assert_array_equal(value(dataset, "y"), y)
    assert dataset.read(labels={"key": "z > 0"})["key"].tolist() == (z > 0).tolist()
    assert list(dataset.columns()) == ["x", "y", "z", "far.z", "both"]
    assert [source.location for source in dataset.all_sources] == [*files[0], *files[1], *files[2]]


def test_a_name_in_two_places_is_never_guessed(tmp_path):
    main = chain(tmp_path, "main", {"run": np.zeros(3), "x": np.ones(3)})
    other = chain(tmp_path, "other", {"run": np.ones(3), "bdt": np.full(3, 2.0)})
    unnamed = Dataset(main, friends=[Friend(files=other)])
    assert_array_equal(value(unnamed, "x + bdt"), 3)
    with pytest.raises(InputError, match=r"'run'.*ambiguous.*the input and input\.friends have"):
        unnamed.check({"key": "run > 0"})
    named = Dataset(main, friends=[Friend(files=other, name=name) for name in "ab"])
    assert_array_equal(value(named, "run + 10 * a.run + 100 * b.bdt"), 210)
    with pytest.raises(InputError, match=r"friends\.0 and input\.friends\.1 .*Write 'b\.bdt'"):
        value(named, "bdt")


def test_friends_that_do_not_match_are_refused(tmp_path):
    main = chain(tmp_path, "main", {"x": np.ones(10)}, [3])
    for files, message in [
        (chain(tmp_path, "short", {"y": np.ones(9)}), r"9 rows in '.*short0.root', but 10"),
        (chain(tmp_path, "swapped", {"y": np.ones(10)}, [7]), "another order.*swapped0.*main0"),
        ([str(tmp_path / "absent.root")], "does not exist"),
    ]:
        with pytest.raises(InputError, match=rf"^input\.friends: .*{message}"):
            Dataset(main, friends=[Friend(files=files)])
    patchy = chain(tmp_path, "a", {"y": np.ones(5)}) + chain(tmp_path, "b", {"z": np.ones(5)})
    with pytest.raises(InputError, match=r"'y' cannot be read: in '.*b0\.root', it is absent"):
        value(Dataset(main, friends=[Friend(files=patchy)]), "y")


@pytest.mark.parametrize("suffix", ["root", "parquet", "arrow", "csv"])
def test_our_own_output_is_a_friend(tmp_path, suffix):
    (main,) = chain(tmp_path, "main", {"x": np.arange(8.0)})
    ours = write(tmp_path / f"q.{suffix}", [main])
    dataset = Dataset([main], friends=[Friend(files=str(ours), name="first")])
    assert_array_equal(value(dataset, "first.Q"), 1 / (np.arange(8) + 3))


def test_arrays_have_friends_too_and_paths_follow_the_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bdt.csv").write_text("bdt\n0.5\n0.25\n")
    config = load_config(paper_config(input={"friends": {"files": "bdt.csv"}}))
    monkeypatch.chdir("/")
    assert_array_equal(value(open_input(config, {"x": [2, 8]}), "x * bdt"), [1, 2])


def write_folders(path, tree, folders):
    with uproot.recreate(path) as file:
        for folder, columns in folders.items():
            file.mktree(f"DF_{folder}/{tree}", columns)
    return f"{path}:DF_*/{tree}"


@pytest.mark.parametrize("seed", range(24))
def test_no_reordering_of_a_friend_is_silent(tmp_path, seed):
    rng = np.random.default_rng(seed)
    sizes = np.full(4, 25) if seed % 2 else rng.integers(5, 40, 4)
    x = rng.normal(size=sizes.sum())
    table = {"x": x, "event": np.arange(x.size), "y": 2 * x}
    rows = dict(enumerate(np.split(np.arange(x.size), sizes.cumsum()[:-1]), 9))
    shared = [[], ["event"], ["x"]][seed % 3]
    is_shuffled = bool(shared) and seed % 4 > 1
    moved = {folder: rows[folder] for folder in rng.permutation([*rows])}
    if is_shuffled:
        moved[10] = np.roll(moved[10], 1)
    main = {f: {name: table[name][r] for name in ("x", "event")} for f, r in rows.items()}
    other = {f: {name: table[name][r] for name in ("y", *shared)} for f, r in moved.items()}
    friend = Friend(files=write_folders(tmp_path / "f.root", "ml", other), name="f")
    dataset = Dataset([write_folders(tmp_path / "m.root", "cand", main)], friends=[friend])
    with collecting() as complaints:
        try:
            found = value(dataset, "y")
        except InputError as error:
            complaints.append(str(error))
    if is_shuffled:
        assert f"not in the input's order. In entry {sizes[0]}," in complaints[0]
    else:
        assert not complaints
        assert_array_equal(found, 2 * x)
        assert_array_equal(value(dataset, "File$"), np.repeat(range(4), sizes))


def test_the_event_columns_must_agree_and_swapped_names_are_noticed(tmp_path):
    main = [str(write_tree(tmp_path / f"run{n}.root", {"id": np.arange(3) + n})) for n in (1, 10)]
    others = [
        str(write_tree(tmp_path / f"run{n}_ml.root", {"y": np.ones(3), "id": np.zeros(3)}))
        for n in (10, 1)
    ]
    friends = [Friend(files=others, name="f")]
    with pytest.raises(InputError, match=r"In entry 0, id is 0\.0, but 1 in the input"):
        value(Dataset(main, friends=friends, event=["File$", "id"]), "y")
    with collecting() as warnings:
        value(Dataset(main, friends=friends), "y")
    assert "by their names, its files are in another order" in warnings[0]


@pytest.mark.parametrize("is_indexed", [False, True])
@pytest.mark.parametrize("step", [0, 100])
def test_numbers_that_each_job_repeats_do_not_vouch_for_the_files(tmp_path, step, is_indexed):
    ids = [np.arange(50), np.arange(50) + step]
    main = [str(write_tree(tmp_path / f"run{n}.root", {"id": ids[n > 1]})) for n in (1, 10)]
    rows = slice(None, None, -1 if is_indexed else 1)
    others = [
        str(write_tree(tmp_path / f"run{n}_ml.root", {"id": id[rows], "y": id[rows] + 0.5}))
        for n, id in zip((10, 1), ids, strict=True)
    ]
    dataset = Dataset(main, friends=[Friend(files=others, name="f")])
    for source in dataset.friends[0].sources:
        source.index = ["id"] if is_indexed else []
    with collecting() as warnings:
        assert_array_equal(value(dataset, "y"), np.concatenate(ids) + 0.5)
    assert ["by their names" in warning for warning in warnings] == ([] if step else [True])


def test_the_files_number_is_not_compared_under_another_name(tmp_path):
    main = chain(tmp_path, "main", {"id": np.arange(6) % 3}, [3])
    friends = [Friend(files=chain(tmp_path, "merged", {"y": np.arange(6)}))]
    dataset = Dataset(main, friends=friends, define={"job": "File$"}, event=["job", "id"])
    assert_array_equal(value(dataset, "y"), np.arange(6))


INDEXED = """
import numpy as np
def write(name, index=(), reshuffled=False, **columns):
    with ROOT.TFile(name, "RECREATE"):
        tree, cells = ROOT.TTree("t", "t"), {key: np.zeros(1) for key in columns}
        for key, cell in cells.items():
            tree.Branch(key, cell, key + "/D")
        for row in zip(*columns.values()):
            for cell, number in zip(cells.values(), row):
                cell[0] = number
            tree.Fill()
        if index:
            tree.BuildIndex(*index)
        tree.SetBit(ROOT.TTree.kEntriesReshuffled, reshuffled)
        tree.Write()

run, event = np.divmod(np.arange(60), 20)
order = np.random.default_rng(0).permutation(60)
write("main.root", run=run, event=event)
write("all.root", ("run", "event"), run=run[order], event=event[order], y=order)
write("some.root", ("run * 20 + event",), run=run[order[:9]], event=event[order[:9]], y=order[:9])
level, ROOT.gErrorIgnoreLevel = ROOT.gErrorIgnoreLevel, ROOT.kFatal
write("twice.root", ("event",), event=event[order], y=order)
ROOT.gErrorIgnoreLevel = level
write("threads.root", reshuffled=True, y=order)
write("confirmed.root", reshuffled=True, event=event, y=order)
for n in range(2):
    write(f"main{n}.root", event=np.arange(4))
    write(f"part{n}.root", ("event",), event=[3, 1, 0, 2], y=np.array([3, 1, 0, 2]) + 4 * n)
file = ROOT.TFile("main.root")
tree = file.Get("t")
tree.AddFriend("f=t", "all.root")
result["y"] = drawn(tree, "f.y")
"""


@needs_root
def test_a_stored_index_is_followed_as_in_root(tmp_path):
    by_root = in_root(INDEXED, tmp_path)["y"]

    def read(friend, main="main"):
        friends = [Friend(files=f"{tmp_path}/{friend}.root", name="f")]
        with collecting() as warnings:
            return value(Dataset([f"{tmp_path}/{main}.root"], friends=friends), "y"), warnings

    assert read("all")[0].tolist() == by_root == [*range(60)]
    some, _ = read("some")
    assert np.isfinite(some).sum() == 9
    assert_array_equal(some[np.isfinite(some)], np.flatnonzero(np.isfinite(some)))
    assert_array_equal(read("part?", "main?")[0], range(8))
    with pytest.raises(InputError, match="indexed by event, but several of its rows"):
        read("twice")
    assert "written by several threads" in read("threads")[1][0]
    assert not read("confirmed")[1]
