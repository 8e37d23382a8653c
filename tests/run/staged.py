"""Runs `qfactor` with a fault at an exact moment, which no timing could give.

staged.py pause EVENT PATTERN FOLDER ARGUMENTS...
    A process that reaches the audit EVENT with a path that matches makes FOLDER/paused-PID, and
    waits until FOLDER/go exists.
staged.py kill FOLDER ARGUMENTS...
    For each N, a run in a copy of FOLDER, named FOLDER-N, is killed at its Nth change to a file.
"""

import itertools
import os
import re
import shutil
import signal
import sys
import time
from pathlib import Path

from qfactor_cli.cli import main
from qfactor_cli.run import job


def pause(event, pattern, folder):
    def hook(name, details):
        if name == event and any(re.search(pattern, str(detail)) for detail in details[:2]):
            Path(folder, f"paused-{os.getpid()}").touch()
            while not Path(folder, "go").exists():
                time.sleep(0.02)

    sys.addaudithook(hook)
    main()


def killed_run(folder, moment):
    changes = itertools.count()

    def hook(name, details):
        is_change = name in ("os.rename", "os.remove", "os.rmdir", "os.mkdir") or (
            name == "open" and details[2] & os.O_CREAT
        )
        # Removing a tree names its files relative to their folder.
        is_ours = is_change and (str(details[0]).startswith(folder) or "/" not in str(details[0]))
        if is_ours and next(changes) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    os.chdir(folder)
    sys.addaudithook(hook)
    main()


def kill(folder):
    from qfactor_cli.config.load import load_config

    # Load the kernels once, for all the runs.
    job.Job(load_config(f"{folder}/config.yaml", output=f"{folder}.parquet"), workers=1).run()
    for moment in itertools.count():
        copy = shutil.copytree(folder, f"{folder}-{moment}")
        if not (child := os.fork()):
            killed_run(copy, moment)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)


if __name__ == "__main__":
    # Two chunks for each worker, however fast this machine is.
    job.local_chunks = lambda seconds, workers, events: 2 * workers
    mode, count = {"pause": (pause, 3), "kill": (kill, 1)}[sys.argv[1]]
    settings, sys.argv[1:] = sys.argv[2 : 2 + count], sys.argv[2 + count :]
    mode(*settings)
