"""The text of a DAG, of its submit files and of their scripts.

DAGMan runs in the plan's folder, so that they need not name it.
"""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from qfactor_cli.config.farm import megabytes, seconds
from qfactor_cli.farm.credentials import PROXY, TOKEN, credential_files, is_unshared
from qfactor_cli.farm.dagman_logs import DAG, EVENTS, NODE_STATUS
from qfactor_cli.farm.plan import CHUNK, FILE, LOGS, MERGE, PREPARE, Plan, chunk_task
from qfactor_cli.farm.script import SHEBANG, carried_path, carried_variables, exports, job_lines
from qfactor_cli.farm.shipping import FUNCTIONS, RESULT, ship_functions
from qfactor_cli.run.work import Chunk

HELD_SECONDS = 600
# Values of JobStatus, and one of HoldReasonCode.
IDLE, HELD, BY_USER = 1, 5, 1
_WORK, _SETTINGS = "../..", "dagman.config"
_CONTAINER = re.compile(r"(container_|docker_|\+singularity|\+apptainer)image")
# The directives that make sense for a job on the submit host, too.
_ANYWHERE = re.compile(r"accounting_group(_user)?|environment|getenv|\+.*")


def write_dag(plan: Plan) -> list[Path]:
    lines, files = list(_dag(plan)), []
    if str(plan.folder.resolve()).startswith("/tmp"):
        # DAGMan warns of a log there, and by default ends at its first warning.
        files.append(plan.write(_SETTINGS, "DAGMAN_USE_STRICT = 0\n"))
        lines.insert(0, f"CONFIG {_SETTINGS}")
    files.insert(0, plan.write(DAG, "\n".join([*lines, ""])))
    for name in dict.fromkeys(task.partition("-")[0] for task in plan.tasks):
        step = _Step(plan, name)
        lines = [f"{key} = {value}" for key, value in step.commands().items()]
        files.append(plan.write(f"{name}.sub", "\n".join([*lines, "queue", ""])))
        files.append(plan.write(f"{name}.sh", "\n".join(step.script()), executable=True))
    return files


def _dag(plan: Plan) -> Iterator[str]:
    farm, chunks = plan.config.farm, {chunk_task(number): number for number in plan.numbers}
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


class _Step:
    """The job that prepares, the one that merges, or any of those that fit a chunk."""

    def __init__(self, plan: Plan, name: str) -> None:
        self.plan, self.name, self.farm = plan, name, plan.config.farm
        self.is_sent = plan.transfers and name == CHUNK
        self.is_local = plan.transfers and name != CHUNK
        # Each directive's spelling and value, by the name that HTCondor takes it for.
        self.theirs = {
            re.sub(r"^my\.", "+", key.lower()): (key, _as_text(value))
            for key, value in self.farm.htcondor.directives.items()
        }
        if self.is_local:
            self.theirs = {
                key: line
                for key, line in self.theirs.items()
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
        contained = any(map(_CONTAINER.fullmatch, self.theirs))
        lines = [SHEBANG, "exec 2>&1", "export PATH" if contained else carried_path()]
        lines += [] if contained or command else carried_variables()
        lines += exports(self.in_place)
        if self.token:
            lines += [f'export {TOKEN}="$PWD"/{shlex.quote(self.token.name)}']
        if self.is_sent:
            lines += ["# Without this file a failed job would be held, not retried."]
            lines += [f": > {RESULT}"]
        return lines + job_lines(self.plan, '"$1"', command, sent=self.is_sent, contained=contained)

    def commands(self) -> dict[str, str]:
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
        for key, (spelling, value) in self.theirs.items():
            if key == "periodic_remove":
                commands[key] += f" || ({value})"
            elif key == "transfer_input_files" and key in commands:
                commands[key] += f", {value}"
            else:
                commands[key if key in commands else spelling] = value
        return commands

    def _limits(self) -> dict[str, str]:
        resources, limits = self.farm.resources(self.name), {}
        if resources.memory:
            limits["request_memory"] = str(megabytes(resources.memory))
        if resources.time:
            limits["allowed_execute_duration"] = limit = str(seconds(resources.time))
            # CERN and DESY go by attributes of their own, and have short defaults.
            if not {"+maxruntime", "+jobflavour"} & self.theirs.keys():
                limits["+MaxRuntime"] = limit
            if "+requestruntime" not in self.theirs:
                limits["+RequestRuntime"] = limit
        return limits

    def _transfers(self) -> dict[str, str]:
        commands = {}
        if self.proxy and "use_x509userproxy" not in self.theirs:
            commands["x509userproxy"] = _as_text(str(self.proxy))
        if self.is_sent:
            inputs = [FILE, f"{_WORK}/{self.plan.work.prepared.name}"]
            inputs += [FUNCTIONS] if ship_functions(self.plan) else []
            commands["transfer_output_files"] = RESULT
            commands["transfer_output_remaps"] = f'"{RESULT} = {_WORK}/$(result)"'
        elif self.token:
            inputs = [_as_text(str(self.token))]
            commands |= {"encrypt_input_files": inputs[0], "transfer_output_files": '""'}
        else:
            return commands
        return commands | {
            "should_transfer_files": "YES",
            "transfer_executable": "true",
            "when_to_transfer_output": "ON_EXIT",
            "transfer_input_files": ", ".join(inputs),
        }


def _as_text(value: str) -> str:
    """`$(X)` and `$ENV(X)` would be replaced. `$$(X)` has no escape, and keeps its meaning."""
    return re.sub(r"(?<!\$)\$(?=\w*\()", "$(DOLLAR)", value)
