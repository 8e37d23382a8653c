"""HTCondor: a DAG with one node for each task, and its submit files and scripts.

DAGMan runs in the plan's folder, so that these files need not name it.
"""

import json
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from qfactor_cli.config.farm import megabytes, seconds
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.farm.credentials import (
    PROXY,
    TOKEN,
    TOKEN_TEXT,
    credential_files,
    is_unshared,
    needs_credentials,
)
from qfactor_cli.farm.dagman_logs import DAG, EVENTS, NODE_STATUS, node_endings, unfinished_endings
from qfactor_cli.farm.plan import (
    CHUNK,
    FILE,
    FUNCTIONS,
    LOGS,
    MERGE,
    PREPARE,
    RESULT,
    Plan,
    chunk_task,
    ship_functions,
)
from qfactor_cli.farm.scheduler import (
    SHEBANG,
    QueueEntry,
    call,
    carried_path,
    carried_variables,
    exports,
    job_lines,
)
from qfactor_cli.messages import warn
from qfactor_cli.run.work import Chunk

HELD_SECONDS = 600
# Values of JobStatus, and one of HoldReasonCode.
IDLE, HELD, BY_USER = 1, 5, 1
_WORK = "../.."
_SETTINGS = "dagman.config"
_CONTAINER = re.compile(r"(container_|docker_|\+singularity|\+apptainer)image")
# The directives that make sense for a job on the submit host, too.
_ANYWHERE = re.compile(r"accounting_group(_user)?|environment|getenv|\+.*")


class HTCondorScheduler:
    """The `Scheduler` that submits one DAG."""

    submit_command, cancel_command = "condor_submit_dag", "condor_rm"
    can_extend = False

    def check(self, config: Config, work: Path) -> None:
        if macro := re.search(r"\$\w*\(|@\(|\n", str(work.resolve())):
            raise InputError(
                f"HTCondor cannot work in {work}, since its path holds {macro[0]!r}. Choose "
                "another folder with --work-dir."
            )
        if is_unshared(work) and not config.farm.htcondor.transfer:
            raise InputError(
                f"HTCondor's jobs cannot see the work folder {work}, since each job has temporary "
                "folders of its own. Keep the inputs, the output and --work-dir on a shared file "
                "system, or set farm.htcondor.transfer."
            )
        has_text = needs_credentials(config) and os.environ.get(TOKEN_TEXT)
        if has_text and TOKEN not in credential_files(config):
            warn(
                f"Jobs do not get ${TOKEN_TEXT}, since anyone could read it in the queue. If they "
                f"need the token, keep it in a file and name that file in ${TOKEN}."
            )

    def write(self, plan: Plan) -> list[Path]:
        """Write the DAG, and each step's submit file and script. Return their paths."""
        lines = list(_dag_lines(plan))
        files = []
        if str(plan.folder.resolve()).startswith("/tmp"):
            # DAGMan warns of a log there, and by default ends at its first warning.
            files.append(plan.write(_SETTINGS, "DAGMAN_USE_STRICT = 0\n"))
            lines.insert(0, f"CONFIG {_SETTINGS}")
        files.insert(0, plan.write(DAG, "\n".join([*lines, ""])))
        for name in dict.fromkeys(task.partition("-")[0] for task in plan.tasks):
            step = _DagStep(plan, name)
            lines = [f"{key} = {value}" for key, value in step.commands().items()]
            files.append(plan.write(f"{name}.sub", "\n".join([*lines, "queue", ""])))
            files.append(plan.write(f"{name}.sh", "\n".join(step.script()), executable=True))
        return files

    def submit(self, plan: Plan, live: Sequence[QueueEntry]) -> list[str]:
        answer = call(self.submit_command, "-batch-name", plan.name, DAG, cwd=plan.folder)
        return re.findall(r"submitted to cluster (\d+)", answer)

    def entries(self, plans: Sequence[Plan]) -> list[QueueEntry]:
        wanted = " || ".join(f'JobBatchName == "{plan.name}"' for plan in plans)
        fields = "ClusterId,JobBatchName,JobStatus,DAGNodeName,HoldReason,HoldReasonCode"
        answer = call(
            "condor_q", "-allusers", "-constraint", wanted, "-json", "-attributes", fields
        )
        try:
            jobs = json.loads(answer.strip() or "[]")
        except ValueError:
            raise QFactorError(f"condor_q gave no list of jobs, but: {answer[:200]}") from None
        return [
            entry
            for plan in plans
            for entry in _entries(plan, [job for job in jobs if job["JobBatchName"] == plan.name])
        ]

    def log_path(self, plan: Plan, task: str) -> Path:
        return plan.folder / LOGS / f"{task}.log"


def _entries(plan: Plan, jobs: list[dict[str, Any]]) -> Iterator[QueueEntry]:
    """Yield each task's state. While DAGMan runs, a task that it has yet to submit is queued."""
    nodes = {job.get("DAGNodeName"): job for job in jobs}
    ended = node_endings(plan.folder)
    if (manager := nodes.get(None)) is None:
        ended = unfinished_endings(plan.folder, plan.tasks) | ended
        yield from (QueueEntry(plan.name, task, "", "ended", *ended[task]) for task in plan.tasks)
        return
    id = str(manager["ClusterId"])
    if manager["JobStatus"] == HELD and manager.get("HoldReasonCode") != BY_USER:
        reason = manager.get("HoldReason", "held")
        yield from (QueueEntry(plan.name, task, id, "stuck", reason) for task in plan.tasks)
        return
    yield QueueEntry(plan.name, DAG, id, "running")
    for task in plan.tasks:
        if (job := nodes.get(task)) is None and task in ended:
            yield QueueEntry(plan.name, task, id, "ended", *ended[task])
        elif job is None or job["JobStatus"] in (IDLE, HELD):
            yield QueueEntry(plan.name, task, id, "queued", (job or {}).get("HoldReason", ""))
        else:
            yield QueueEntry(plan.name, task, id, "running")


def _dag_lines(plan: Plan) -> Iterator[str]:
    farm = plan.config.farm
    chunks = {chunk_task(number): number for number in plan.chunk_numbers}
    yield f"NODE_STATUS_FILE {NODE_STATUS} 30"
    for task in plan.tasks:
        yield f"JOB {task} {task.partition('-')[0]}.sub"
        variables = f'VARS {task} task="{task}"'
        if task in chunks and plan.transfers:
            variables += f' result="{plan.work.chunk_path(Chunk(chunks[task], plan.chunks)).name}"'
        yield variables
        # Exit code 2 says that the input has changed or is wrong, which no retry mends.
        yield f"RETRY {task} {farm.htcondor.retries} UNLESS-EXIT 2"
        if task in chunks:
            yield f"CATEGORY {task} chunks"
    if chunks:
        yield f"MAXJOBS chunks {farm.max_running}"
        if PREPARE in plan.tasks:
            yield f"PARENT {PREPARE} CHILD {' '.join(chunks)}"
        yield f"PARENT {' '.join(chunks)} CHILD {MERGE}"


class _DagStep:
    """The job that prepares, the one that merges, or any of those that fit a chunk."""

    def __init__(self, plan: Plan, name: str) -> None:
        self.plan = plan
        self.name = name
        self.farm = plan.config.farm
        self.is_sent = plan.transfers and name == CHUNK
        self.is_local = plan.transfers and name != CHUNK
        # The user's directives: the spelling and value of each, by HTCondor's name for it.
        self.directives = {
            re.sub(r"^my\.", "+", key.lower()): (key, _escape_macros(value))
            for key, value in self.farm.htcondor.directives.items()
        }
        if self.is_local:
            self.directives = {
                key: line
                for key, line in self.directives.items()
                if _ANYWHERE.fullmatch(key) and not _CONTAINER.fullmatch(key)
            }
        # A job opens these credentials where they are, unless HTCondor brings them to it.
        self.in_place = {} if name == CHUNK else credential_files(plan.config)
        self.proxy = self.token = None
        if not self.is_local:
            self.proxy = self.in_place.pop(PROXY, None)
            if TOKEN in self.in_place and is_unshared(self.in_place[TOKEN]):
                self.token = self.in_place.pop(TOKEN)

    def script(self) -> list[str]:
        command = [] if self.is_local else self.farm.command
        in_container = any(map(_CONTAINER.fullmatch, self.directives))
        lines = [SHEBANG, "exec 2>&1", "export PATH" if in_container else carried_path()]
        lines += [] if in_container or command else carried_variables()
        lines += exports(self.in_place)
        if self.token:
            lines += [f'export {TOKEN}="$PWD"/{shlex.quote(self.token.name)}']
        if self.is_sent:
            lines += ["# Without this file a failed job would be held, not retried."]
            lines += [f": > {RESULT}"]
        return lines + job_lines(
            self.plan, '"$1"', command, sent=self.is_sent, in_container=in_container
        )

    def commands(self) -> dict[str, str]:
        """Return the commands of the job's submit file, with the user's directives applied."""
        waited = "time() - EnteredCurrentStatus"
        commands = {
            "universe": "local" if self.is_local else "vanilla",
            "executable": f"{self.name}.sh",
            "arguments": '"$(task)"',
            "output": f"{LOGS}/$(task).log",
            "log": EVENTS,
            "request_cpus": str(self.farm.resources(self.name).cpus),
            # DAGMan would wait for ever on a held or unmatched job. A removed one counts as failed.
            "periodic_remove": (
                f"(JobStatus == {HELD} && HoldReasonCode =!= {BY_USER} && "
                f"{waited} > {HELD_SECONDS}) "
                f"|| (JobStatus == {IDLE} && {waited} > {seconds(self.farm.htcondor.max_idle)})"
            ),
            "should_transfer_files": "NO",
            "transfer_executable": "false",
        }
        if not self.is_local:
            commands |= self._limits() | self._transfers()
        for key, (spelling, value) in self.directives.items():
            if key == "periodic_remove":
                commands[key] += f" || ({value})"
            elif key == "transfer_input_files" and key in commands:
                commands[key] += f", {value}"
            else:
                commands[key if key in commands else spelling] = value
        return commands

    def _limits(self) -> dict[str, str]:
        """Return the submit commands that request memory and time."""
        resources = self.farm.resources(self.name)
        limits = {}
        if resources.memory:
            limits["request_memory"] = str(megabytes(resources.memory))
        if resources.time:
            limits["allowed_execute_duration"] = limit = str(seconds(resources.time))
            # CERN and DESY go by attributes of their own, and have short defaults.
            if not {"+maxruntime", "+jobflavour"} & self.directives.keys():
                limits["+MaxRuntime"] = limit
            if "+requestruntime" not in self.directives:
                limits["+RequestRuntime"] = limit
        return limits

    def _transfers(self) -> dict[str, str]:
        """Return the submit commands that send files and credentials to the node and back."""
        commands = {}
        if self.proxy and "use_x509userproxy" not in self.directives:
            commands["x509userproxy"] = _escape_macros(str(self.proxy))
        if self.is_sent:
            inputs = [FILE, f"{_WORK}/{self.plan.work.prepared.name}"]
            inputs += [FUNCTIONS] if ship_functions(self.plan) else []
            commands["transfer_output_files"] = RESULT
            commands["transfer_output_remaps"] = f'"{RESULT} = {_WORK}/$(result)"'
        elif self.token:
            inputs = [_escape_macros(str(self.token))]
            commands |= {"encrypt_input_files": inputs[0], "transfer_output_files": '""'}
        else:
            return commands
        return commands | {
            "should_transfer_files": "YES",
            "transfer_executable": "true",
            "when_to_transfer_output": "ON_EXIT",
            "transfer_input_files": ", ".join(inputs),
        }


def _escape_macros(value: str) -> str:
    """Escape `$(X)` and `$ENV(X)` for a submit file. `$$(X)` has no escape, and is left alone."""
    return re.sub(r"(?<!\$)\$(?=\w*\()", "$(DOLLAR)", value)
