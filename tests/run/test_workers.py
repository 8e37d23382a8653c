"""Workers on a machine that is short of memory or of cores."""

import json
import os
import sys

import pytest

from tests.run.support import assert_right, ending_of, started, toy_job
from tests.support import qfactor

# Each worker can have no more memory than it has, and this many KiB. What it inherits as free is
# used up first.
SHORT_OF_MEMORY = """
import os, resource, sys
from qfactor_cli.cli import main

spare, held = int(sys.argv.pop(1)) << 10, []

def limit():
    size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size, size + spare))
    try:
        while True:
            held.append(bytearray(1 << 14))
    except MemoryError:
        resource.setrlimit(resource.RLIMIT_AS, (size + spare, size + spare))

os.register_at_fork(after_in_child=limit)
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only there are workers forked")
@pytest.mark.parametrize("spare", [0, 40])
def test_a_worker_that_starts_without_memory_is_exit_1(tmp_path, spare):
    config = toy_job(tmp_path)
    command = [sys.executable, "-c", SHORT_OF_MEMORY, spare, "run", config, "--workers", 2]
    with started(command) as run:
        code, messages = ending_of(run)
    assert code == 1
    assert "memory" in messages
    qfactor("run", config)
    assert_right(config)


def test_workers_keep_to_the_allocation(tmp_path):
    options = [toy_job(tmp_path), "--workers", 8]
    allocated = os.environ | {"SLURM_CPUS_PER_TASK": "1"}
    never_forks = "import os; del os.fork; from qfactor_cli.cli import main; main()"
    with started([sys.executable, "-c", never_forks, "run", *options], env=allocated) as run:
        code, messages = ending_of(run)
    assert code == 0
    assert "--workers 8: using 1" in messages
    checked = qfactor("check", *options, "--json", env=allocated)
    assert json.loads(checked.stdout)["estimate"]["workers"] == 1
