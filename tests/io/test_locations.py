import shutil
import sys

import pytest

from qfactor_cli.errors import InputError
from qfactor_cli.io.locations import expand, split_tree, stem_of
from qfactor_cli.provenance import fingerprint as fingerprints
from qfactor_cli.provenance.fingerprint import fingerprint


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return [str(folder / name) for name in names]


def test_patterns_sort_by_bytes_skip_hidden_files_and_keep_the_tree(tmp_path):
    folder = tmp_path / "a [1] * $HOME"
    files = touch(folder, "B.root", "a10.root", "a2.root", ".hidden.root")
    touch(tmp_path, "a 1 x $HOME/decoy.root")
    assert expand([f"{folder}/*.root:dir/t"]) == [f"{file}:dir/t" for file in files[:3]]


def test_an_existing_name_wins_over_a_pattern_and_a_tree(tmp_path):
    literal, colon, inner, _ = touch(tmp_path, "a[1].root", "b.root:c", "d.root:e/f.csv", "a1.root")
    assert expand([literal, colon, f"{tmp_path}/d.root:e/*.csv"]) == [literal, colon, inner]
    assert split_tree(colon) == (colon, None)


def test_a_folder_gives_its_data_files(tmp_path):
    files = touch(tmp_path, "p0.parquet", "sub/p1.parquet", "_SUCCESS", "notes.md", ".p0.parquet")
    assert expand([str(tmp_path)]) == files[:2]
    touch(tmp_path, "weights.csv")
    with pytest.raises(InputError, match="several formats"):
        expand([str(tmp_path)])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("omgea.root", "Did you mean 'omega.root'"),
        ("*.csv", "No file matches"),
        ("x/y", "not exist"),
    ],
)
def test_missing_inputs(tmp_path, name, message):
    touch(tmp_path, "omega.root")
    with pytest.raises(InputError, match=message):
        expand([str(tmp_path / name)])


@pytest.mark.parametrize(
    ("url", "tree"),
    [
        ("root://host:1094//a.root", "dir/t"),
        ("http://host:80/a.root?key=1", "t"),
        ("http://host.root:80/a.csv", None),
    ],
)
def test_urls_keep_their_port(url, tree):
    assert split_tree(f"{url}:{tree}" if tree else url) == (url, tree)
    assert stem_of(url) == stem_of("/data/a.csv.gz") == "a"


def test_the_fingerprint_follows_the_content_only(tmp_path):
    first = tmp_path / "a.root"
    first.write_bytes(bytes(1_000_000))
    second = shutil.copy(first, tmp_path / "b")
    assert fingerprint(f"{first}:tree") == fingerprint(str(second))
    first.write_bytes(bytes(700_001) + b"x" + bytes(299_998))
    assert fingerprint(str(first)) != fingerprint(str(second))


def test_a_large_file_is_sampled_up_to_its_last_byte(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprints, "WHOLE_FILE_BYTES", 1000)
    monkeypatch.setattr(fingerprints, "LOCAL_SAMPLES", 3)
    path = tmp_path / "a"
    path.write_bytes(bytes(3_000_000))
    before = fingerprint(str(path))
    path.write_bytes(bytes(2_999_999) + b"x")
    assert before.startswith("sampled:3000000:")
    assert fingerprint(str(path)) != before


def test_without_the_xrootd_client_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "XRootD.client", None)
    with pytest.raises(InputError, match=r"qfactor-cli\[xrootd\]"):
        expand(["root://127.0.0.1//*.root"])
