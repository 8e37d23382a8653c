"""The machines that jobs land on: few cores, no home, nothing writable, another CPU."""

import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qfactor_cli.compiled.cache import cache_folder
from qfactor_cli.run import cores
from qfactor_cli.run.work import Chunk
from tests.run.support import expected, job_of, toy_job
from tests.support import ROOT, qfactor, read_parquet

LIMITS = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "_CONDOR_SCRATCH_DIR", "_CONDOR_JOB_AD")
PRINT_CACHE = "from qfactor_cli.compiled.cache import cache_folder; print(cache_folder())"
# Prints the number of threads left at the end, which counts the libraries' pools; the most of
# our own beside the main one; and the number of forks.
WATCH_THREADS = """
import atexit, os, threading
from qfactor_cli.cli import main

ours, forks, start = [0], [], threading.Thread.start
threading.Thread.start = lambda thread: (ours.append(threading.active_count()), start(thread))
os.register_at_fork(before=lambda: forks.append(1))
atexit.register(lambda: print(len(os.listdir("/proc/self/task")), max(ours), len(forks)))
main()
"""


@pytest.mark.parametrize(
    ("variables", "quotas", "allowed"),
    [
        ({}, [], 16),
        ({}, [8, 3], 3),
        ({"SLURM_CPUS_PER_TASK": "2", "SLURM_CPUS_ON_NODE": "8"}, [], 2),
        ({"SLURM_CPUS_ON_NODE": "64"}, [], 16),
        ({"SLURM_CPUS_PER_TASK": "many"}, [], 16),
        ({"OMP_NUM_THREADS": "4", "_CONDOR_SCRATCH_DIR": "/scratch"}, [], 4),
        ({"OMP_NUM_THREADS": "1"}, [], 16),
    ],
)
def test_allowed_cores(monkeypatch, variables, quotas, allowed):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "cgroup_limits", lambda: quotas)
    for name in LIMITS:
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert cores.allowed_cores() == allowed


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, {3}),
        (
            "4:cpu,cpuacct:/a",
            {"cpu/a/cpu.cfs_quota_us": "200", "cpu/a/cpu.cfs_period_us": "100"},
            {2},
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, set()),
    ],
)
def test_control_groups(tmp_path, membership, files, limits):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert set(cores.cgroup_limits(tmp_path / "membership", tmp_path)) == limits


@pytest.mark.skipif(sys.platform != "linux", reason="threads are counted in /proc")
@pytest.mark.parametrize("output", ["q.parquet", "q.root"])
def test_a_job_with_one_core_works_in_one_thread(tmp_path, output):
    command = [
        sys.executable,
        "-c",
        WATCH_THREADS,
        "run",
        toy_job(tmp_path),
        "--output",
        tmp_path / output,
    ]
    environment = os.environ | {"SLURM_CPUS_PER_TASK": "1", "OPENBLAS_NUM_THREADS": "8"}
    left, ours, forks = map(int, subprocess.check_output(command, env=environment).split())
    assert (left, forks) == (1, 0)
    # The main thread may wait for one other.
    assert ours <= 1


def cache_with(**variables):
    command = [sys.executable, "-c", PRINT_CACHE]
    return Path(subprocess.check_output(command, env=variables, cwd=ROOT, text=True).strip())


def test_a_cache_folder_that_others_could_write_to_is_not_used(tmp_path):
    (open_to_all := tmp_path / f"qfactor-cache-{os.getuid()}").mkdir()
    open_to_all.chmod(0o777)
    used = cache_with(TMPDIR=str(tmp_path), HOME="/dev/null", QFACTOR_CACHE_DIR="/dev/null/cache")
    assert used.parent == tmp_path
    assert list(tmp_path.rglob("*")) == [open_to_all]


@pytest.mark.ci
def test_a_read_only_install_with_no_home_on_another_cpu(tmp_path):
    """This compiles from cold."""
    install, scratch = tmp_path / "install", tmp_path / "scratch"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "qfactor_cli", install / "qfactor_cli", ignore=ignored)
    installed = set(install.rglob("*"))
    # Permissions do not bind root, so the test also checks that nothing is added.
    for path in installed:
        path.chmod(path.stat().st_mode & ~stat.S_IWUSR)
    scratch.mkdir()
    node = {
        "PYTHONDONTWRITEBYTECODE": "1",
        "PYTHONUNBUFFERED": "1",
        "TMPDIR": str(scratch),
        "HOME": str(tmp_path / "absent"),
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "QFACTOR_START_METHOD": "spawn",
        "NUMBA_DEBUG_CACHE": "1",
    }
    config = toy_job(tmp_path / "job")
    job_of(config).run_chunk(Chunk(0, 3))
    try:
        done = qfactor("run", config, "--workers", 2, fresh=True, env=node, cwd=install)
    finally:
        for path in installed:
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
    assert "Resuming" in done.stderr
    assert set(install.rglob("*")) == installed
    assert not (tmp_path / "absent").exists()
    (cache,) = scratch.glob("qfactor-cache-*/*")
    assert cache.name != cache_folder().name

    saved = [line for line in done.stdout.splitlines() if "data saved to" in line]
    assert len(saved) == len(set(saved)) > 0, "each kernel is compiled once"
    assert "data loaded from" in done.stdout, "and the workers load it"

    right, mixed = expected(config), read_parquet(config.parent / "q.parquet")
    for name in ("Q", "sigma_Q", "sQ", "fit_radius"):
        np.testing.assert_allclose(mixed[name], right[name], rtol=0, atol=1e-9)
