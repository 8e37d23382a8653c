"""Runs a DAG without a pool: HTCondor's own bindings expand each submit file into a job, and the
job's command is run as the job's attributes say."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
import warnings
from contextlib import chdir
from graphlib import TopologicalSorter
from pathlib import Path

import pytest


def bindings():
    os.environ["CONDOR_CONFIG"] = "/dev/null"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("htcondor", reason="HTCondor's bindings are not installed")


class Dag:
    def __init__(self, path):
        self.folder, self.files, self.variables, self.parents = path.parent, {}, {}, {}
        for keyword, *words in map(shlex.split, path.read_text().splitlines()):
            if keyword == "JOB":
                self.files[words[0]], self.parents[words[0]] = words[1], []
            elif keyword == "VARS":
                self.variables[words[0]] = dict(word.split("=", 1) for word in words[1:])
            elif keyword == "PARENT":
                for child in words[words.index("CHILD") + 1 :]:
                    self.parents[child] += words[: words.index("CHILD")]
        with chdir(self.folder):
            # This refuses a keyword that DAGMan does not know.
            bindings().Submit.from_dag(path.name, {"force": True, "dagman": "/bin/true"})

    def order(self):
        return list(TopologicalSorter(self.parents).static_order())

    def job(self, node):
        description = bindings().Submit((self.folder / self.files[node]).read_text())
        description.update(self.variables[node])
        with chdir(self.folder):
            (job,) = description.jobs()
        return job

    def run(self, node):
        """Returns the exit code."""
        job = self.job(node)
        start, command = Path(job["Iwd"]), Path(job["Iwd"], job["Cmd"])
        if job.get("ShouldTransferFiles") != "YES":
            return self._execute(job, command, start)
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            for source in (command, *(start / name for name in job["TransferInput"].split(","))):
                (shutil.copytree if source.is_dir() else shutil.copy)(source, scratch / source.name)
            code = self._execute(job, scratch / command.name, scratch)
            remaps = dict(re.findall(r"([^;\s]+) = ([^;]+)", job["TransferOutputRemaps"]))
            for output in job["TransferOutput"].split(","):
                shutil.copy(scratch / output, start / remaps.get(output, output))
        return code

    def _execute(self, job, command, folder):
        shared = Path(job["Iwd"]).parents[3]
        hidden = shared.with_name("out of reach")
        is_remote = not folder.is_relative_to(shared)
        with Path(job["Iwd"], job["Out"]).open("w") as log:
            if is_remote:
                shared.rename(hidden)
            try:
                words = [command, *job["Arguments"].split()]
                return subprocess.run(words, cwd=folder, env={}, stdout=log).returncode
            finally:
                if is_remote:
                    hidden.rename(shared)
