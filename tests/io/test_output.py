import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from numpy.testing import assert_array_equal

from qfactor_cli.errors import InputError
from qfactor_cli.io.locations import expand
from qfactor_cli.output import output as output_module
from tests.io.support import (
    FORMATS,
    FORMS,
    PLAIN,
    PROVENANCE,
    arrays,
    fitted,
    output,
    python,
    write,
)
from tests.support import read_provenance, read_result

CHAIN = [FORMS / "chain_a.root", FORMS / "chain_b.root"]
EXPECTED = fitted(0, 2000)
REPOSITORY = FORMS.parents[2]
IMPORTS = "import os, sys\nfrom tests.io.support import *\n"

each_format = pytest.mark.parametrize("suffix", FORMATS)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(output_module, "BATCH_BYTES", 7000)


def load(path):
    """The columns of a file, without our readers."""
    if path.suffix == ".root":
        return arrays(path, "qfactor")
    if path.suffix == ".csv":
        names, *rows = csv.reader(path.read_text().splitlines()[1:])
        columns = {
            name: np.array([json.loads(row[i]) for row in rows]) for i, name in enumerate(names)
        }
        replicas = [columns.pop(f"Q_replicas_{i}") for i in range(3)]
        return columns | {"Q_replicas": np.transpose(replicas)}
    if path.suffix == ".parquet":
        table = pq.read_table(path)
    else:
        table = pa.ipc.open_file(path.read_bytes()).read_all()
    assert table.schema.field("Q_replicas").type.list_size == 3
    return {name: np.array(values) for name, values in table.to_pydict().items()}


@each_format
def test_rows_are_stored_exactly_and_in_order(tmp_path, suffix):
    stored = load(write(tmp_path / "new" / f"q.{suffix}", CHAIN))
    assert list(stored) == ["entry", *EXPECTED.dtype.names]
    assert_array_equal(stored["entry"], np.arange(2000))
    for name in EXPECTED.dtype.names:
        assert_array_equal(stored[name], EXPECTED[name])
        assert stored[name].dtype.kind == EXPECTED[name].dtype.kind
    assert not [thread for thread in threading.enumerate() if "qfactor" in thread.name]


@each_format
def test_results_read_back_under_our_names(tmp_path, suffix):
    options = {"rename": {"Q": "the, weight"}, "prefix": "qf_", "dtype": "float32"}
    write(tmp_path / f"{{stem}}_q.{suffix}", [CHAIN[0], FORMS / "empty.root", CHAIN[1]], **options)
    path = str(tmp_path / f"chain_b_q.{suffix}")
    provenance = read_provenance(path)
    record = provenance.pop("output")
    assert provenance == PROVENANCE
    assert (record["first_row"], record["rows"], record["source"]) == (1200, 800, 2)
    assert (record["names"]["Q"], record["names"]["entry"]) == ("the, weight", "qf_entry")
    result = read_result(path)
    assert_array_equal(result["entry"], np.arange(800))
    for name in EXPECTED.dtype.names:
        assert_array_equal(result[name], EXPECTED[name][1200:].astype(np.float32))
    assert read_result(str(tmp_path / f"empty_q.{suffix}"))["Q_replicas"].shape == (0, 3)
    with pytest.raises(InputError, match="Did you mean 'sQ'"):
        read_result(path, ["sQQ"])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_extreme_numbers_survive_csv(tmp_path, dtype):
    values = np.random.default_rng(0).integers(0, 2**64, 2000, np.uint64).view(float)
    values[~np.isfinite(values)] = 0
    values[:4] = 1e300, -1e300, 1e15, 5e-324
    rows = EXPECTED.copy()
    rows["Q"] = values
    output(tmp_path / "q.csv", dtype=dtype).write(lambda a, b: rows[a:b], [PROVENANCE])
    largest = float(np.finfo(dtype).max)
    expected = values.clip(-largest, largest).astype(dtype)
    assert_array_equal(read_result(str(tmp_path / "q.csv"))["Q"], expected)


def test_a_newer_cut_or_foreign_file_is_not_read(tmp_path):
    path = tmp_path / "q.csv"
    output(path).write(fitted, [PROVENANCE | {"format_version": 99}])
    with pytest.raises(InputError, match="Upgrade qfactor"):
        read_result(str(path))
    path.write_text("".join(write(path).read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(InputError, match="cut or changed"):
        read_result(str(path))
    assert read_provenance(str(PLAIN)) is None
    with pytest.raises(InputError, match="not written by qfactor"):
        read_result(str(PLAIN))


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("q.txt", {}, "End it in .root"),
        ("q.csv.gz", {"format": "csv"}, "End it in .root"),
        ("q.root", {"format": "csv"}, "the format asked for is csv"),
        ("-", {"format": "root"}, "cannot be written to stdout"),
        ("q.root", {"rename": {"sQQ": "w"}}, "Did you mean 'sQ'"),
        ("q.root", {"rename": {"Q": "sQ"}}, "both be stored as 'sQ'"),
        ("q.csv", {"rename": {"Q": "Q_replicas_1"}}, "both be stored"),
        ("q.root", {"rename": {"Q": "w[0]"}}, "cannot name a column"),
        ("q.root", {"tree": "a;1"}, "cannot name a tree"),
        ("q.root", {"rename": {"Q": "mass"}, "mode": "copy"}, "already has 'mass'.*output.prefix"),
        ("{stem}.root", {"inputs": [PLAIN, PLAIN]}, "would both give"),
        (f"{PLAIN}/q.root", {}, "not a folder"),
        (".", {"format": "csv", "force": True}, "is a folder"),
    ],
)
def test_mistakes_are_caught_before_anything_is_written(
    tmp_path, monkeypatch, file, options, message
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        output(file, **options)
    assert not list(tmp_path.iterdir())


def test_a_name_that_the_input_shadows_is_warned_of(tmp_path):
    warnings = []
    output(tmp_path / "q.root", rename={"Q": "phi"}, warn=warnings.append)
    assert ["also has 'phi'" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_inputs_are_never_overwritten(tmp_path, link):
    original = shutil.copy(PLAIN, tmp_path / "in.root")
    link(original, tmp_path / "link.root")
    for options in ({"inputs": [original]}, {"protected": [f"{original}:events"]}):
        for name in ("in.root", "link.root", "absent/../in.root"):
            with pytest.raises(InputError, match="never overwritten"):
                output(tmp_path / name, force=True, **options)


@each_format
def test_only_our_own_files_are_replaced_without_force(tmp_path, suffix):
    path = tmp_path / f"q.{suffix}"
    planned = output(path)
    path.write_text("a thesis")
    for attempt in (lambda: output(path), lambda: planned.write(fitted, [PROVENANCE])):
        with pytest.raises(InputError, match="--force"):
            attempt()
    assert path.read_text() == "a thesis"
    write(path, force=True)
    assert len(load(write(path, CHAIN[:1]))["Q"]) == 1200


def test_an_output_that_someone_added_to_is_no_longer_ours(tmp_path):
    with uproot.update(write(tmp_path / "q.root")) as file:
        file["histogram"] = np.histogram([1, 2])
    table = pq.read_table(write(tmp_path / "q.parquet"))
    pq.write_table(table.append_column("mine", table["Q"]), tmp_path / "q.parquet")
    for name in ("q.root", "q.parquet"):
        with pytest.raises(InputError, match="--force"):
            output(tmp_path / name)


@each_format
@pytest.mark.parametrize("failing", ["rows", "commit"])
def test_a_failure_leaves_all_earlier_outputs_intact(tmp_path, suffix, failing):
    pattern = write(tmp_path / f"{{stem}}.{suffix}", CHAIN)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def interrupt():
        raise KeyboardInterrupt

    def rows(start, stop):
        return interrupt() if failing == "rows" and start > 1500 else fitted(start + 1, stop + 1)

    with pytest.raises(KeyboardInterrupt):
        output(pattern, CHAIN).write(rows, [PROVENANCE] * 2, threads=2, before_commit=interrupt)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_full_disk_names_the_file(tmp_path):
    script = """
import resource
from qfactor_cli.errors import QFactorError
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
for path in sys.argv[1:]:
    try:
        write(path)
    except QFactorError as error:
        print(error.exit_code, error)
"""
    paths = [tmp_path / f"q.{suffix}" for suffix in FORMATS]
    done = python(IMPORTS + script, *paths, cwd=REPOSITORY, text=True)
    assert done.stderr == ""
    for path, line in zip(paths, done.stdout.splitlines(), strict=True):
        assert line.startswith(f"1 Cannot write '{path}': File too large.")
    assert not list(tmp_path.iterdir())


def test_the_temporary_of_a_killed_run_is_removed_but_not_that_of_a_live_one(tmp_path):
    path = tmp_path / "q.csv"
    script = "output(sys.argv[1]).write(lambda *_: os.kill(os.getpid(), 9), [PROVENANCE])"
    assert python(IMPORTS + script, path, cwd=REPOSITORY).returncode == -signal.SIGKILL
    assert [file.suffix for file in tmp_path.iterdir()] == [".tmp"]
    output(path).write(fitted, [PROVENANCE], before_commit=lambda: write(path))
    assert list(tmp_path.iterdir()) == [path]


def test_stdout(capsysbinary):
    write("-")
    lines = capsysbinary.readouterr().out.splitlines()
    assert (len(lines), lines[1]) == (2001, b"0,0.3333333333333333,0.0,0,0.0,0.0,0.0")
    assert lines[0].startswith(b"entry,Q,sQ,")
    write("-", format="arrow")
    assert_array_equal(
        pa.ipc.open_stream(capsysbinary.readouterr().out).read_all()["Q"], EXPECTED["Q"]
    )
    write("-", format="parquet")
    assert_array_equal(pq.read_table(io.BytesIO(capsysbinary.readouterr().out))["Q"], EXPECTED["Q"])


def test_a_closed_pipe_is_passed_on():
    script = """
for format in FORMATS[1:]:
    try:
        write("-", format=format)
    except BrokenPipeError:
        print(format, file=sys.stderr)
"""
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        command = [sys.executable, "-u", "-c", IMPORTS + script]
        done = subprocess.run(
            command, stdout=pipe, stderr=subprocess.PIPE, cwd=REPOSITORY, check=True
        )
    assert done.stderr == b"parquet\narrow\ncsv\n"


def test_friends_that_would_sort_unlike_their_inputs_are_warned_of(tmp_path):
    inputs = [shutil.copy(PLAIN, tmp_path / name) for name in ("run1.root", "run10.root")]
    warnings = []
    for pattern in ("q/{stem}.root", "{stem}_q.root"):
        output(tmp_path / pattern, inputs, warn=warnings.append)
    assert ["run10_q.root' sorts before" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("listed", ["in", "in/*.root", "in/run*", "*/*.root", "**/*.root", "in/**"])
@pytest.mark.parametrize("file", ["q.root", "in/q.root", "in/{stem}_q.root", "in/new/q.root"])
def test_an_output_that_would_join_its_input_is_warned_of(tmp_path, listed, file):
    (folder := tmp_path / "a[1]").joinpath("in").mkdir(parents=True)
    shutil.copy(PLAIN, folder / "in" / "run1.root")
    warnings = []
    write(folder / file, [folder / listed], warn=warnings.append)
    joined = len(expand([str(folder / listed)])) - 1
    assert ["will also match the output" in warning for warning in warnings] == [True] * joined


def test_a_replaced_output_keeps_its_permissions(tmp_path):
    write(tmp_path / "q.csv").chmod(0o640)
    assert write(tmp_path / "q.csv").stat().st_mode & 0o777 == 0o640


def test_a_field_other_than_stem_is_warned_of(tmp_path):
    warnings = []
    output(tmp_path / "{name}_q.csv", warn=warnings.append)
    assert ["{name} stays as it is" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_waits_until_all_outputs_are_in_place(tmp_path, ending):
    script = """
import pathlib, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
rename = pathlib.Path.replace
pathlib.Path.replace = lambda *paths: (rename(*paths), os.kill(os.getpid(), int(sys.argv[2])))
write(sys.argv[1], [FORMS / "chain_a.root", FORMS / "chain_b.root"], prefix="new_")
"""
    pattern = write(tmp_path / "{stem}.csv", CHAIN)
    assert python(IMPORTS + script, pattern, int(ending), cwd=REPOSITORY).returncode == -ending
    assert ["new_Q" in path.read_text() for path in tmp_path.iterdir()] == [True, True]
