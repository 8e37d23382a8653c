import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Friend
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset, open_input
from tests.io.support import write, write_tree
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
