"""qfactor between other commands."""

import io
import json
import os
import subprocess

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import uproot

from qfactor_cli.run.work import Chunk
from tests.run.support import (
    assert_right,
    ending_of,
    expected,
    job_of,
    names_in,
    started,
    toy_job,
)
from tests.support import QFACTOR, assert_identical, forked_qfactor, qfactor


@pytest.fixture
def config(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    yield toy_job(tmp_path / "job")
    assert not [n for n in names_in(tmp_path / "temporary") if not n.startswith("qfactor-cache")]


def as_bytes(config, format):
    table, sink = pq.read_table(config.parent / "events.parquet"), io.BytesIO()
    if format == "root":
        with uproot.recreate(path := config.parents[1] / "events.root") as file:
            file.mktree("events", {name: table[name].to_numpy() for name in table.column_names})
        return path.read_bytes()
    if format == "arrow":
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
    else:
        (pyarrow.csv.write_csv if format == "csv" else pq.write_table)(table, sink)
    return sink.getvalue()


def columns_of(data, format):
    if format == "csv":
        names, *rows = (line.split(",") for line in data.decode().splitlines())
        columns = zip(names, zip(*rows, strict=True), strict=True)
        return {name: np.array([json.loads(cell) for cell in cells]) for name, cells in columns}
    table = (
        pa.ipc.open_stream(data).read_all()
        if format == "arrow"
        else pq.read_table(io.BytesIO(data))
    )
    return {name: np.array(table[name].to_pylist()) for name in table.column_names}


@pytest.mark.parametrize(
    ("source", "target"),
    [("csv", "csv"), ("arrow", "parquet"), ("parquet", "arrow"), ("root", "csv")],
)
def test_from_stdin_to_stdout_exactly(config, source, target):
    options = ["--input", "-", "--output", "-", "--format", target]
    done = qfactor("run", config, *options, input=as_bytes(config, source), text=False)
    assert_identical(columns_of(done.stdout, target), expected(config))
    assert names_in(config.parent) == {"config.yaml", "events.parquet"}


def test_a_config_on_stdin_with_settings_and_json(config):
    piped = config.read_text().replace("n_c: 100", "n_c: 7")
    options = ["--set", "neighbours.n_c=100", "--json", "--quiet"]
    done = qfactor("run", "-", *options, input=piped, cwd=config.parent)
    assert_right(config)
    summary = json.loads(done.stdout)
    assert summary["sum_Q"] == pytest.approx(expected(config)["Q"].sum(), rel=1e-12)
    assert (summary["events"], summary["outputs"]) == (1500, [str(config.parent / "q.parquet")])
    assert all(line.startswith("Warning: ") for line in done.stderr.splitlines())


def test_chunks_merge_to_stdout(config):
    job_of(config).run_chunk(Chunk(0, 1))
    done = qfactor("merge", config, "--output", "-", text=False)
    assert_identical(columns_of(done.stdout, "csv"), expected(config))


@pytest.mark.parametrize(
    ("options", "piped", "message"),
    [
        (["--input", "-"], "", "stdin"),
        (["--input", "-"], "m3pi,phi\n0.7,1\n", "from 'stdin'"),
        (["--output", "-", "--json"], "", "both want stdout"),
        (["--output", "-", "--format", "root"], "", "cannot be written to stdout"),
        (["--chunk", "2/2"], "", "I from 0 to N − 1"),
    ],
)
def test_bad_usage_is_code_2_with_nothing_on_stdout(config, options, piped, message):
    done = qfactor("run", config, *options, input=piped, code=2)
    assert message in done.stderr
    assert not done.stdout
    assert names_in(config.parent) == {"config.yaml", "events.parquet"}


@pytest.fixture
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


@pytest.mark.parametrize("format", ["csv", "arrow", "parquet"])
def test_a_closed_stdout_ends_the_run_in_silence(config, closed_pipe, format):
    options = ["--output", "-", "--format", format, "--quiet"]
    with started([*forked_qfactor(), "run", config, *options], stdout=closed_pipe) as process:
        code, messages = ending_of(process)
    assert code == 0
    assert all(line.startswith("Warning: ") for line in messages.splitlines())


def test_a_closed_stderr_does_not_end_the_run(config, closed_pipe):
    assert subprocess.run([*QFACTOR, "run", config], stderr=closed_pipe).returncode == 0
    assert_right(config)
    assert subprocess.run([*QFACTOR, "run", "absent.yaml"], stderr=closed_pipe).returncode == 2


def test_without_a_stderr_no_message_ends_up_among_the_data(config):
    command = ["sh", "-c", '"$@" 2>&- <&-', "sh", *QFACTOR, "run", config, "--output", "-"]
    assert_identical(columns_of(subprocess.check_output(command), "csv"), expected(config))


@pytest.mark.parametrize("redirection", [">&-", ">/dev/full"])
def test_a_stdout_that_takes_nothing_is_a_failure(config, redirection):
    if "/" in redirection and not os.access(redirection[1:], os.W_OK):
        pytest.skip("this system has no /dev/full")
    command = ["sh", "-c", f'"$@" {redirection}', "sh", *QFACTOR, "run", config, "--output", "-"]
    with started(command) as process:
        code, messages = ending_of(process)
    assert code == 1
    assert messages.splitlines()[-1].startswith("Error: Cannot write to stdout")


def test_the_file_behind_stdin_is_never_overwritten(config):
    before = (events := config.parent / "events.parquet").read_bytes()
    with events.open("rb") as file:
        done = qfactor("run", config, "--input", "-", "-o", events, "--force", stdin=file, code=2)
    assert "never overwritten" in done.stderr
    assert events.read_bytes() == before


def test_stdout_by_other_names(config):
    named = qfactor("run", config, "--output", "/dev/stdout", text=False).stdout
    assert_identical(columns_of(named, "csv"), expected(config))
    (link := config.parent / "link.csv").symlink_to("/dev/stdout")
    assert "'-' for stdout" in qfactor("run", config, "--output", link, code=2).stderr


def test_help_in_a_locale_without_greek():
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert "sample" in qfactor("toy", "-h", fresh=True, env=ascii_only).stdout


@pytest.mark.parametrize("format", ["arrow", "parquet"])
def test_tables_in_other_formats(config, format):
    qfactor("run", config, "--set", "neighbours.coordinates[0].scale=2")
    text, binary = (
        qfactor("hist", config, "phi", "--format", each, text=False).stdout
        for each in ("csv", format)
    )
    assert_identical(columns_of(binary, format), columns_of(text, "csv"))


def test_toy_counts_in_powers_of_ten():
    assert qfactor("toy", "-", "--signal", "1e2", "--background", 0).stdout.count("\n") == 101
    qfactor("toy", "-", "--signal", "1.5", code=2)
