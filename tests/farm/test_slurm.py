"""On a real, throw-away Slurm cluster."""

import json
import os
import shlex
import shutil
import socket
import subprocess
import tempfile
from dataclasses import asdict
from pathlib import Path

import pytest

from qfactor_cli.farm.status import find_status
from tests.run.support import (
    AWKWARD_NAME,
    WORK,
    assert_right,
    ending_of,
    job_of,
    names_in,
    started,
    toy_job,
    wait_until,
)
from tests.support import QFACTOR, ROOT, qfactor

pytestmark = pytest.mark.ci

SLURM_LOCAL = ROOT / ".ci" / "slurm-local"


def unavailable(reason):
    (pytest.fail if os.environ.get("QFACTOR_REQUIRE_SLURM") else pytest.skip)(
        f"No Slurm can be started here: {reason}"
    )


def free_ports():
    """The first of two in a row."""
    while True:
        with socket.socket() as first, socket.socket() as second:
            first.bind(("127.0.0.1", 0))
            try:
                second.bind(("127.0.0.1", first.getsockname()[1] + 1))
            except (OSError, OverflowError):
                continue
            return first.getsockname()[1]


@pytest.fixture(scope="module")
def cluster():
    for program in ("munged", "mungekey", "slurmctld", "slurmd", "sbatch"):
        if not shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin"):
            unavailable(f"{program} is not installed")
    # pytest's own folders are closed to others, which munge does not accept.
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder:
        environment = os.environ | {"SLURM_LOCAL_PORT": str(free_ports())}
        start = subprocess.run(
            [SLURM_LOCAL, "start", folder], env=environment, capture_output=True, text=True
        )
        if start.returncode:
            unavailable(start.stderr.strip())
        try:
            for partition in ("brief MaxTime=1", "small MaxMemPerNode=500"):
                words = ["scontrol", "create", *f"PartitionName={partition} Nodes=ALL".split()]
                subprocess.run(words, env=environment | {"SLURM_CONF": f"{folder}/slurm.conf"})
            yield Path(folder)
        finally:
            subprocess.run([SLURM_LOCAL, "stop", folder], check=True)


@pytest.fixture(autouse=True)
def _empty_queue(cluster, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", str(cluster / "slurm.conf"))
    yield
    slurm("scancel", "--me")
    wait_until(lambda: not queue())


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def queue():
    """Each task's state and id, by its name's end and its index, as in `chunks-0 1`."""
    rows = [line.split() for line in slurm("squeue", "-hr", "-o", "%j %K %T %i").splitlines()]
    names = [f"{row[0].split('-', 2)[2]} {row[1]}".removesuffix(" N/A") for row in rows]
    assert len(set(names)) == len(names), rows
    return {name: tuple(row[2:]) for name, row in zip(names, rows, strict=True)}


def gated_job(folder, *held, **farm):
    """Each task notes its start, then waits for as long as a file `hold-TASK` exists."""
    here = shlex.quote(str(folder))
    setup = [
        f'echo "$qfactor_task" >> {here}/starts',
        'echo "setting up $qfactor_task"',
        f'while [ -e {here}/"hold-$qfactor_task" ]; do sleep 0.1; done',
    ]
    inputs = {"friends": {"files": "scores.csv"}, "select": "score > 0"}
    config = toy_job(folder, input=inputs, farm={"setup": setup} | farm)
    (folder / "scores.csv").write_text("score\n" + "0\n1\n2\n" * 500)
    (folder / "starts").touch()
    for task in held:
        (folder / f"hold-{task}").touch()
    return config


def starts(config):
    return sorted((config.parent / "starts").read_text().split())


def status(config):
    return asdict(find_status(job_of(config)))


def submit(config, *options, **keywords):
    return qfactor("submit", config, "--to", "slurm", *options, **keywords)


def test_a_cancelled_task_shows_in_status_and_alone_is_submitted_again(tmp_path):
    comment = AWKWARD_NAME + " \\n"
    config = gated_job(
        tmp_path / f"{AWKWARD_NAME}\nline",
        "chunk-2",
        time="90m",
        slurm={"array_size": 2, "directives": {"comment": comment, "no-requeue": True}},
    )
    submit(config, "--chunks", 3)
    wait_until(lambda: "chunk-2" in starts(config))
    running = status(config)
    assert (running["state"], running["done"], running["running"]) == ("running", [0, 1], [2])
    _, task = queue()["chunks-2 0"]
    assert slurm("squeue", "-h", "-j", task, "-o", "%l|%m|%k") == f"1:30:00|1G|{comment}\n"

    slurm("scancel", task)
    wait_until(lambda: not queue())
    failed = status(config)
    assert (failed["state"], failed["done"], failed["failed"]) == ("failed", [0, 1], [2])
    assert "CANCELLED" in failed["failures"][0]["reason"]
    shown = qfactor("status", config).stdout
    assert "1 of 3 failed: 2" in shown
    assert "| setting up chunk-2" in shown

    (config.parent / "hold-chunk-2").unlink()
    assert json.loads(submit(config, "--wait", "--json").stdout)["state"] == "complete"
    assert_right(config)
    assert starts(config) == sorted(["prepare", "chunk-0", "chunk-1", *["chunk-2", "merge"] * 2])
    assert WORK not in names_in(config.parent)
    assert json.loads(qfactor("status", config, "--json").stdout)["state"] == "complete"
    assert "up to date" in submit(config, "--chunks", 3).stderr
    assert not queue()
    assert WORK not in names_in(config.parent)


def test_queued_jobs_are_not_doubled_and_keep_their_config(tmp_path):
    config = gated_job(tmp_path, "chunk-0", max_running=1)
    command = [*QFACTOR, "submit", config, "--to", "slurm", "--chunks", 2, "--json"]
    with started(command) as first, started(command) as second:
        states = {json.loads(each.communicate()[0])["state"] for each in (first, second)}
    assert states == {"submitted", "running"}
    wait_until(lambda: "chunk-0" in starts(config))
    before = queue()
    assert {name: state for name, (state, _) in before.items()} == {
        "chunks-0 0": "RUNNING",
        "chunks-0 1": "PENDING",
        "merge": "PENDING",
    }

    slurm("scancel", before["chunks-0 1"][1])
    assert json.loads(submit(config, "--json").stdout)["tasks"] == ["chunk-1", "merge"]
    assert queue()["chunks-0 0"] == before["chunks-0 0"]
    assert queue()["merge"] != before["merge"]

    text = config.read_text()
    config.write_text(text.replace("n_c: 100", "n_c: 50"))
    assert "neighbours.n_c changed" in submit(config, "--chunks", 2, code=2).stderr
    (tmp_path / "hold-chunk-0").unlink()
    wait_until(lambda: not queue())
    assert status(config)["state"] == "not started"
    config.write_text(text)
    assert_right(config)
    assert starts(config) == ["chunk-0", "chunk-1", "merge", "prepare"]


def test_an_input_changed_in_the_queue_is_refused_and_nothing_stays_pending(tmp_path):
    config = gated_job(tmp_path, "prepare")
    with started([*QFACTOR, "submit", config, "--to", "slurm", "--chunks", 2, "--wait"]) as waiting:
        wait_until(lambda: starts(config))
        toy_job(tmp_path, seed=1)
        (tmp_path / "hold-prepare").unlink()
        code, messages = ending_of(waiting)
    assert code == 1
    assert "| Error: Since the submission, the input changed" in messages
    assert "2 of 2 missing" in messages
    assert not queue()
    assert "q.parquet" not in names_in(tmp_path)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["farm.merge.memory=900T"], "Memory specification"),
        (["farm.slurm.directives.partition=brief", "farm.time=2h"], "PartitionTimeLimit"),
        (["farm.slurm.directives.partition=small"], "MaxMemPerLimit"),
    ],
)
def test_a_submission_that_cannot_run_is_withdrawn_whole(tmp_path, settings, cause):
    config = gated_job(tmp_path, "prepare")
    options = [word for setting in settings for word in ("--set", setting)]
    assert cause in submit(config, "--chunks", 2, "--wait", *options, code=1).stderr
    wait_until(lambda: not queue())
    assert "chunk-0" not in starts(config)


def test_an_array_above_the_clusters_limit_names_the_key(tmp_path):
    config = gated_job(tmp_path, "prepare", slurm={"array_size": 5000})
    assert "farm.slurm.array_size" in submit(config, "--chunks", 1100, code=1).stderr
    wait_until(lambda: not queue())


def test_a_local_run_warns_of_jobs_in_the_queue(tmp_path):
    config = gated_job(tmp_path, slurm={"directives": {"hold": True}})
    jobs = json.loads(submit(config, "--chunks", 2, "--json").stdout)["jobs"]
    messages = qfactor("run", config, "--set", "neighbours.n_c=50", "--quiet").stderr
    assert f"scancel {' '.join(jobs)}" in messages


def test_a_job_that_is_requeued_and_held_waits_and_is_not_cancelled(tmp_path):
    config = gated_job(tmp_path, "prepare", slurm={"directives": {"mem-per-cpu": "900M"}})
    submit(config, "--chunks", 1)
    wait_until(lambda: starts(config))
    assert slurm("squeue", "-h", "-j", queue()["prepare"][1], "-o", "%m") == "900M\n"
    slurm("scontrol", "requeuehold", "State=SpecialExit", queue()["prepare"][1])
    wait_until(lambda: queue()["prepare"][0] == "SPECIAL_EXIT")
    held = status(config)
    assert (held["state"], held["prepare"], held["failures"]) == ("running", "queued", [])
    assert "SPECIAL_EXIT" in held["waiting_for"]
    waited = submit(config, "--chunks", 1, "--wait", code=1)
    assert "prepare is held (SPECIAL_EXIT)" in waited.stderr
    assert queue()["prepare"][0] == "SPECIAL_EXIT"
