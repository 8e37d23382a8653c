"""Offline: the jobs are real, and stand-ins take the place of the queue's commands."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qfactor_cli.errors import InputError
from qfactor_cli.farm import credentials
from qfactor_cli.farm import submit as following
from qfactor_cli.farm.plan import submitted_plans
from qfactor_cli.farm.status import find_status
from qfactor_cli.farm.submit import submit
from qfactor_cli.run.work import Chunk
from qfactor_cli.toy import generate
from tests.farm.dagman import Dag, bindings
from tests.run.support import (
    AWKWARD_NAME,
    WORK,
    assert_right,
    job_of,
    names_in,
    toy_job,
    write_function,
)
from tests.support import ROOT, qfactor

LOGS = ROOT / "tests" / "data" / "htcondor-logs"
ALL_SHARED = """
from qfactor_cli import cli, farm
import qfactor_cli.farm.credentials
farm.credentials.UNSHARED_FOLDERS = ()
cli.main()
"""
NODE_STATUS = """[
  Type = "DagStatus";
  DagStatus = 3; /* "STATUS_SUBMITTED ()" */
]
[
  Type = "NodeStatus";
  Node = "chunk-0";
  NodeStatus = 6; /* "STATUS_ERROR" */
  StatusDetails = "Job proc (8.0.0) failed with status 1";
]
[
  Type = "NodeStatus";
  Node = "chunk-2";
  NodeStatus = 1; /* "STATUS_READY" */
  StatusDetails = "";
]
"""


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """The file that holds what `condor_q` prints."""
    folder = tmp_path / "bin"
    folder.mkdir()
    scripts = {
        "condor_submit_dag": """test -f "$3" || exit 1
            echo '[{"ClusterId": 7, "JobStatus": 2, "JobBatchName": "'$2'"}]' > "${0%/*}/queue"
            echo '1 job(s) submitted to cluster 7.'""",
        "condor_q": 'cat "${0%/*}/queue"',
        "condor_rm": ': > "${0%/*}/queue"',
    }
    for name, text in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    (folder / "queue").touch()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    # The tests' own folders play the shared file system.
    monkeypatch.setattr(credentials, "UNSHARED_FOLDERS", ())
    return folder / "queue"


def dag_of(files):
    return Dag(next(Path(file) for file in files if file.endswith(".dag")))


@pytest.mark.parametrize("transfer", [False, True])
def test_the_jobs_in_dag_order_give_the_local_result(tmp_path, queue, transfer):
    bindings()
    folder = tmp_path / AWKWARD_NAME.replace("$(", "(")
    folder.mkdir()
    pq.write_table(pa.table(generate(3000, 0, seed=3)), folder / "simulated.parquet")
    pq.write_table(pa.table({"score": np.arange(1500) % 7}), folder / "scores.parquet")
    config = toy_job(
        folder,
        input={"friends": {"files": "scores.parquet"}, "select": "score > 0"},
        signal={"shape": "template", "files": "simulated.parquet", "bandwidth": 0.002},
        background={
            "shape": "sum",
            "parts": [
                write_function(folder) | {"fraction": 0.9},
                {"shape": "exponential", "slope": 1},
            ],
        },
        farm={"htcondor": {"transfer": transfer}},
    )
    # The config comes from stdin and is changed on the way, so the jobs can have only our copy.
    piped = config.read_text().replace("n_c: 100", "n_c: 7").replace("q.parquet", "other.root")
    options = ["--to", "htcondor", "--chunks", 2, "--set", "neighbours.n_c=100", "--json"]
    command = [sys.executable, "-c", ALL_SHARED, "submit", "-", *options, "--output", "q.parquet"]
    done = subprocess.run(
        list(map(str, command)), input=piped, cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["jobs"] == ["7"]
    dag = dag_of(json.loads(done.stdout)["files"])
    assert dag.order() == ["prepare", "chunk-0", "chunk-1", "merge"]
    assert dag.job("chunk-0")["ShouldTransferFiles"] == ("YES" if transfer else "NO")
    for node in [*dag.order(), "merge"]:
        assert dag.run(node) == 0, (dag.folder / "logs" / f"{node}.log").read_text()
    assert_right(config)

    assert find_status(job_of(config)).state == "complete"
    assert not list(folder.rglob("*.qf"))
    assert submit(job_of(config), "htcondor", 2).state == "complete"
    assert dag.folder.exists(), "DAGMan is still running"
    queue.write_text("")
    assert following.follow(job_of(config)).state == "complete"
    assert WORK not in names_in(folder)


def test_a_job_refuses_a_function_or_input_that_changed_in_the_queue(tmp_path, queue):
    config = toy_job(tmp_path / "job", background=write_function(tmp_path / "job"))
    dag = dag_of(submit(job_of(config), "htcondor", 1).files)
    job_of(config).prepare()
    write_function(config.parent, power=3)
    assert dag.run("chunk-0") == 2
    write_function(config.parent)
    assert dag.run("chunk-0") == 0
    toy_job(config.parent, seed=1, background=write_function(config.parent))
    assert dag.run("merge") == 2
    assert "q.parquet" not in names_in(config.parent)
    queue.write_text("")
    status = find_status(job_of(config))
    assert (status.state, status.changed) == ("failed", ["the input"])
    assert "the input changed" in status.failures[0].log_tail[-1]


def test_resources_and_directives_reach_the_job_as_text(tmp_path):
    directives = {"+Note": '"$(Cluster) $ENV(HOME) $5 # 100%"', "Periodic_Remove": "ImageSize > 9"}
    htcondor = {"directives": directives, "retries": 4, "max_idle": "1h"}
    farm = {"memory": "1.5G", "time": "2h", "merge": {"cpus": 4}, "max_running": 7}
    config = toy_job(tmp_path, farm=farm | {"htcondor": htcondor})
    dag = dag_of(submit(job_of(config), "htcondor", 2, dry_run=True).files)
    job = dag.job("chunk-1")
    assert job["Note"] == "$(Cluster) $ENV(HOME) $5 # 100%"
    assert (job["RequestMemory"], job["AllowedExecuteDuration"]) == (1536, 7200)
    assert (job["MaxRuntime"], job["RequestRuntime"]) == (7200, 7200)
    assert (job["RequestCpus"], dag.job("merge")["RequestCpus"]) == (1, 4)
    lines = (dag.folder / "qfactor.dag").read_text().splitlines()
    assert {"RETRY chunk-1 4 UNLESS-EXIT 2", "MAXJOBS chunks 7"} <= set(lines)

    def is_removed(status, waited, **attributes):
        job = dag.job("chunk-1")
        job.update({"JobStatus": status, "EnteredCurrentStatus": job["QDate"] - waited})
        job.update(attributes)
        return job.eval("PeriodicRemove")

    assert is_removed(5, 3000, HoldReasonCode=34)
    assert not is_removed(5, 3000, HoldReasonCode=1), "the user held it"
    assert [is_removed(1, 1000), is_removed(1, 4000), is_removed(2, 4000)] == [False, True, False]
    assert is_removed(2, 0, ImageSize=10)


def test_status_and_a_second_submit_follow_the_dag(tmp_path, queue):
    config = toy_job(tmp_path / "job")
    submit(job_of(config), "htcondor", 4)
    job_of(config).run_chunk(Chunk(3, 4))
    (plan,) = submitted_plans(job_of(config).folder)
    (plan.folder / "nodes.status").write_text(NODE_STATUS)
    (plan.folder / "logs" / "chunk-0.log").write_text("".join(f"line {i}\n" for i in range(5000)))
    (manager,) = json.loads(queue.read_text())
    queue.write_text(json.dumps([manager, manager | {"ClusterId": 9, "DAGNodeName": "chunk-1"}]))

    status = find_status(job_of(config))
    assert (status.failed, status.running, status.queued, status.done) == ([0], [1], [2], [3])
    assert status.failures[0].log_tail == [f"line {i}" for i in range(4990, 5000)]
    assert "failed with status 1" in status.failures[0].reason
    assert submit(job_of(config), "htcondor", None).state == "running"
    with pytest.raises(InputError, match=r"--chunks changed.*condor_rm 7$"):
        submit(job_of(config), "htcondor", 5)
    with pytest.raises(InputError, match="output changed"):
        submit(job_of(config, "output.dtype=float32"), "htcondor", 4)

    queue.write_text("")
    again = submit(job_of(config), "htcondor", None)
    assert again.tasks == ["chunk-0", "chunk-1", "chunk-2", "merge"]


def test_waiting_outlasts_a_scheduler_that_is_away_and_ends_a_held_dag(
    tmp_path, queue, monkeypatch
):
    config = toy_job(tmp_path / "job")
    submit(job_of(config), "htcondor", 2)
    (manager,) = json.loads(queue.read_text())
    answers = [json.dumps([manager | {"JobStatus": 5, "HoldReasonCode": 6}])]
    queue.unlink()
    monkeypatch.setattr(following, "FIRST_PAUSE", 0.01)
    real = following._poll

    def poll(plans):
        try:
            return real(plans)
        finally:
            if answers:
                queue.write_text(answers.pop())

    monkeypatch.setattr(following, "_poll", poll)
    status = following.follow(job_of(config))
    assert (status.state, status.prepare, status.missing) == ("failed", "failed", [0, 1])
    assert queue.read_text() == ""


def dry_dag(folder, **farm):
    return dag_of(submit(job_of(toy_job(folder, farm=farm)), "htcondor", 1, dry_run=True).files)


def test_every_job_asks_for_memory_and_a_sites_own_time_limit_wins(tmp_path):
    directives = {"MY.JobFlavour": '"tomorrow"', "+requestruntime": 5}
    dag = dry_dag(tmp_path, time="1h", merge={"memory": "3G"}, htcondor={"directives": directives})
    assert [dag.job(node)["RequestMemory"] for node in dag.order()] == [1024, 1024, 3072]
    assert "MaxRuntime" not in dag.job("merge")
    assert dag.job("merge")["RequestRuntime"] == 5


def test_jobs_on_the_submit_host_get_the_accounting_and_the_setup(tmp_path):
    directives = {"accounting_group": "gluex", "+Project": '"a"', "+SingularityImage": '"/i.sif"'}
    htcondor = {"transfer": True, "directives": directives | {"requirements": "HasCvmfs"}}
    dag = dry_dag(tmp_path, setup="exit 42", htcondor=htcondor)
    for node in ("prepare", "merge"):
        job = dag.job(node)
        assert (job["JobUniverse"], job["AcctGroup"], job["Project"]) == (12, "gluex", "a")
        assert "SingularityImage" not in job
        assert "HasCvmfs" not in str(job["Requirements"])
        assert dag.run(node) == 42


def fake(folder, name, words):
    folder.mkdir()
    (folder / name).write_text(f"#!/bin/sh\necho {words}\n")
    (folder / name).chmod(0o755)
    return folder / name


@pytest.mark.parametrize(
    ("farm", "has_python", "said"),
    [
        ({}, True, "python /mine"),
        ({"setup": "true"}, True, "python /mine"),
        ({"setup": "PATH={}/module:$PATH"}, True, "module"),
        ({"command": "qfactor"}, True, "path"),
        ({}, False, "path"),
        ({"setup": "PATH=/nowhere"}, False, "Error: this node has no qfactor"),
        ({"htcondor": {"directives": {"container_image": "/i.sif"}}}, True, "image []"),
        ({"htcondor": {"directives": {"MY.SingularityImage": '"/i.sif"'}}}, False, "image []"),
    ],
)
def test_which_qfactor_a_node_runs(tmp_path, monkeypatch, farm, has_python, said):
    for name, words in {"module": "module", "path": "path", "image": "image [$PYTHONPATH]"}.items():
        fake(tmp_path / name, "qfactor", words)
    python = fake(tmp_path / "venv", "python", "python $PYTHONPATH")
    monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.setenv("PATH", str(tmp_path / "path"))
    monkeypatch.setenv("PYTHONPATH", "/mine")
    farm = json.loads(json.dumps(farm).replace("{}/", f"{tmp_path}/"))
    script = dry_dag(tmp_path / "job", **farm).folder / "chunk.sh"
    if not has_python:
        python.unlink()
    environment = {"PATH": str(tmp_path / "image")} if "htcondor" in farm else {}
    done = subprocess.run([script, "chunk-0"], env=environment, capture_output=True, text=True)
    assert done.stdout.startswith(said)
    assert done.returncode == said.startswith("Error")


def test_a_work_folder_that_cannot_serve_is_refused_before_submission(tmp_path, queue, monkeypatch):
    config = toy_job(tmp_path / "job")
    for name in ("a$(x)", "$ENV(HOME)", "b@(c)"):
        with pytest.raises(InputError, match="its path holds"):
            submit(job_of(config, work_dir=tmp_path / name), "htcondor", 1)
    with tempfile.TemporaryDirectory(dir="/tmp") as work:
        options = ["--to", "htcondor", "--chunks", 1, "--work-dir", work, "--json"]
        assert "cannot see the work folder" in qfactor("submit", config, *options, code=2).stderr
        assert queue.read_text() == ""
        job = job_of(config, "farm.htcondor.transfer=true", work_dir=Path(work))
        folder = dag_of(submit(job, "htcondor", 1).files).folder
        assert (folder / "qfactor.dag").read_text().startswith("CONFIG dagman.config\n")
        assert (folder / "dagman.config").read_text() == "DAGMAN_USE_STRICT = 0\n"


def ended_dag(tmp_path, queue):
    config = toy_job(tmp_path / "job")
    submit(job_of(config), "htcondor", 1)
    queue.write_text("")
    (plan,) = submitted_plans(job_of(config).folder)
    return config, plan.folder


def test_a_job_that_was_held_and_removed_gives_the_reason(tmp_path, queue):
    config, folder = ended_dag(tmp_path, queue)
    job_of(config).prepare()
    shutil.copytree(LOGS / "held", folder, dirs_exist_ok=True)
    (folder / "events.log").rename(folder / "logs" / "events.log")
    (failure,) = find_status(job_of(config)).failures
    assert failure.task == "chunk-0"
    assert failure.reason == "left no whole result (was held: over memory. Raise farm.memory)"


def test_a_directive_that_does_not_parse_is_quoted(tmp_path, queue, monkeypatch):
    config, folder = ended_dag(tmp_path, queue)
    shutil.copytree(LOGS / "bad-directive", folder, dirs_exist_ok=True)
    monkeypatch.setattr(following, "FIRST_PAUSE", 0.01)
    (failure,) = following.follow(job_of(config)).failures
    assert failure.task == "prepare"
    assert "Parse error in expression: ProjectName = my project" in failure.reason
    assert failure.reason in qfactor("status", config).stdout


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        (
            "dagman.out",
            "12/20/26 06:12:55 Warning: default node log file /tmp/n.log is in /tmp\n"
            "12/20/26 06:12:55 ERROR: Warning is fatal error because of DAGMAN_USE_STRICT setting\n"
            "12/20/26 06:12:55 Aborting DAG...\n",
            "DAGMan aborted: Warning: default node log file /tmp/n.log is in /tmp",
        ),
        (
            "dagman.log",
            "000 (007.000.000) 2026-12-20 06:16:14 Job submitted from host: <a>\n...\n"
            "009 (007.000.000) 2026-12-20 06:16:46 Job was aborted.\n"
            "\tvia condor_rm (by user ada)\n...\n",
            "DAGMan was removed: via condor_rm (by user ada)",
        ),
    ],
)
def test_a_dag_that_ended_early_says_why(tmp_path, queue, file, text, cause):
    config, folder = ended_dag(tmp_path, queue)
    (folder / f"qfactor.dag.{file}").write_text(text)
    assert [f.reason for f in find_status(job_of(config)).failures] == [f"never started ({cause})"]
