"""Whatever happens to a run: no hang, no orphan, no partial output and no wrong row."""

import os
import resource
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from qfactor_cli.prepare.bundle import Bundle, DamagedError
from qfactor_cli.run.job import MissingChunksError
from qfactor_cli.run.work import Chunk
from tests.run.support import (
    AWKWARD_NAME,
    PATIENCE,
    WORK,
    assert_right,
    ending_of,
    expected,
    job_of,
    names_in,
    started,
    toy_job,
    wait_until,
)
from tests.support import assert_identical, qfactor, read_parquet

STAGED = [sys.executable, Path(__file__).with_name("staged.py")]
CLEAN = {"config.yaml", "events.parquet", "q.parquet"}


@pytest.fixture
def config(tmp_path):
    """With an earlier output, made with other settings."""
    config = toy_job(tmp_path / "job")
    job_of(config, "neighbours.n_c=50").run()
    return config


@contextmanager
def keeps_the_output(config):
    before = (config.parent / "q.parquet").read_bytes()
    yield
    assert (config.parent / "q.parquet").read_bytes() == before
    assert names_in(config.parent) <= CLEAN | {WORK}


def paused_at(config, event, pattern, *arguments):
    return started([*STAGED, "pause", event, pattern, config.parents[1], *arguments])


def paused(config, count=1):
    def found():
        pids = [int(path.name.partition("-")[2]) for path in config.parents[1].glob("paused-*")]
        return pids if len(pids) >= count else []

    return wait_until(found)


def release(config):
    (config.parents[1] / "go").touch()


def assert_recovers(config):
    job_of(config).run()
    assert_right(config)
    assert names_in(config.parent) == CLEAN


def test_a_kill_at_each_change_to_a_file(config):
    old, new = (config.parent / "q.parquet").read_bytes(), expected(config)
    command = [*STAGED, "kill", config.parent, "run", "config.yaml", "--workers", "1", "--quiet"]
    subprocess.run(command, check=True, timeout=PATIENCE)
    kept = []
    for folder in config.parents[1].glob("job-*"):
        kept.append((folder / "q.parquet").read_bytes() == old)
        if not kept[-1]:
            assert_identical(read_parquet(folder / "q.parquet"), new)
        job_of(folder / "config.yaml").run()
        assert_identical(read_parquet(folder / "q.parquet"), new)
        assert names_in(folder) == CLEAN, folder
    assert kept.count(True) > 10
    assert kept.count(False) > 3


@pytest.mark.parametrize(
    ("whom", "sent", "code", "message"),
    [
        ("all", signal.SIGINT, 130, "Interrupted"),
        ("parent", signal.SIGTERM, 130, "Interrupted"),
        ("parent", signal.SIGKILL, -9, ""),
        ("worker", signal.SIGKILL, 1, "A worker was killed"),
    ],
)
def test_signals_leave_no_worker_and_lose_no_chunk(config, whom, sent, code, message):
    run = ["run", config, "--workers", 2]
    with (
        keeps_the_output(config),
        paused_at(config, "os.rename", "chunk-[23]-", *run) as process,
    ):
        worker = paused(config, 2)[0]
        os.kill({"all": -process.pid, "parent": process.pid, "worker": worker}[whom], sent)
        ending, messages = ending_of(process)
    assert ending == code
    assert message in messages
    assert code < 0 or not list(config.parent.rglob("*.tmp"))
    job = job_of(config)
    files = job.open_chunks(4, job.load_prepared().checksum)
    assert [chunk.number for chunk, file in files.items() if file] == [0, 1]
    assert_recovers(config)


def test_ctrl_c_while_the_output_is_written(config):
    with keeps_the_output(config), paused_at(config, "os.rename", "parquet$", "run", config) as run:
        paused(config)
        run.send_signal(signal.SIGINT)
        assert ending_of(run)[0] == 130
    assert_recovers(config)


@pytest.mark.parametrize("pattern", ["/lock$", "chunk-0-"], ids=["before reading", "while fitting"])
def test_an_input_changed_midway(config, pattern):
    with keeps_the_output(config), paused_at(config, "open", pattern, "run", config) as process:
        paused(config)
        toy_job(config.parent, seed=1)
        release(config)
        code, messages = ending_of(process)
    assert code in (1, 2)
    assert "events.parquet" in messages
    assert_recovers(config)


@pytest.mark.parametrize("full_at", ["prepared.qf", "chunk-0-of-1.qf", "q.parquet"])
def test_a_full_disk(config, full_at):
    job = job_of(config)
    if full_at != "prepared.qf":
        job.prepare()
    if full_at == "q.parquet":
        job.run_chunk(Chunk(0, 1))

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    with keeps_the_output(config):
        options = ["--chunk", "0/1"] if full_at.startswith("chunk") else []
        messages = qfactor("run", config, *options, code=1, fresh=True, preexec_fn=limit).stderr
    assert "Cannot write" in messages
    assert full_at in messages
    assert not list(config.parent.rglob("*.tmp"))
    assert_recovers(config)


def flip_a_bit(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[:-1],
    "half": lambda data: data[: len(data) // 2],
    "zeros": lambda data: bytes(len(data)),
    "longer": lambda data: data + data,
    "a number": lambda data: flip_a_bit(data, len(data) // 2),
    "the description": lambda data: flip_a_bit(data, -30),
    "the length": lambda data: flip_a_bit(data, -18),
    "the checksum": lambda data: flip_a_bit(data, -1),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damaged_work_files_are_made_again(config, damage):
    job = job_of(config)
    for number in range(3):
        job.run_chunk(Chunk(number, 3))
    for path in (job.folder.chunk_path(Chunk(1, 3)), job.folder.prepared):
        path.write_bytes(damage(path.read_bytes()))
    with keeps_the_output(config), pytest.raises(MissingChunksError) as missing:
        job_of(config).merge()
    assert missing.value.chunks == [Chunk(1, 3)]
    assert_recovers(config)


def test_a_chunk_under_the_name_of_another_is_not_used(config):
    ours, theirs = job_of(config), job_of(config, "neighbours.n_c=60")
    first, second, third = (Chunk(number, 3) for number in range(3))
    ours.run_chunk(first)
    theirs.run_chunk(third)
    for source, chunk in (
        (ours.folder.chunk_path(first), second),
        (theirs.folder.chunk_path(third), third),
    ):
        ours.folder.chunk_path(chunk).write_bytes(source.read_bytes())
    with pytest.raises(MissingChunksError) as missing:
        ours.merge()
    assert missing.value.chunks == [second, third]


def test_events_prepared_for_another_config_are_not_used(config):
    ours, theirs = job_of(config), job_of(config, "signal.sigma=0.01")
    ours.prepare()
    theirs.prepare()
    theirs.folder.prepared.replace(ours.folder.prepared)
    assert_recovers(config)


def test_a_file_replaced_while_it_is_read_is_noticed(config):
    job = job_of(config)
    for number in range(2):
        job.run_chunk(Chunk(number, 2))
    opened = Bundle(job.folder.chunk_path(Chunk(0, 2)))
    job.folder.chunk_path(Chunk(1, 2)).replace(opened.path)
    with pytest.raises(DamagedError):
        opened.read("rows.0", 0, 10)


def test_two_jobs_on_one_chunk_with_nothing_prepared(config):
    arguments = (config, "os.rename", "chunk-1-", "run", config, "--chunk", "1/2")
    with paused_at(*arguments) as first, paused_at(*arguments) as second:
        paused(config, 2)
        release(config)
        assert [ending_of(first)[0], ending_of(second)[0]] == [0, 0]
    job_of(config).run_chunk(Chunk(0, 2))
    job_of(config).merge()
    assert_right(config)
    assert "up to date" in qfactor("merge", config).stderr


def test_merge_names_the_command_that_makes_a_missing_chunk(tmp_path):
    config, work = toy_job(tmp_path / AWKWARD_NAME), tmp_path / "my $work"
    setting = "input.select=phi > -4"
    job_of(config, setting, work_dir=work).run_chunk(Chunk(0, 2))
    lines = qfactor(
        "merge", config, "--set", setting, "--work-dir", work, code=1
    ).stderr.splitlines()
    assert "1 of 2 chunks are missing" in lines[0]
    qfactor(*shlex.split(lines[1])[1:])
    job_of(config, setting, work_dir=work).merge()
    assert not work.exists()
