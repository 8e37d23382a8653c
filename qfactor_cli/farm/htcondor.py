"""HTCondor: a DAG with one node for each task.

DAGMan runs in the plan's folder, so that no submit file holds a path of the user's.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from qfactor_cli.config.farm import megabytes, seconds
from qfactor_cli.errors import QFactorError
from qfactor_cli.farm.plan import CHUNK, FILE, LOGS, MERGE, PREPARE, Plan, chunk_task
from qfactor_cli.farm.scheduler import Entry, call
from qfactor_cli.farm.script import SHEBANG, carried_variables, job_lines
from qfactor_cli.farm.shipping import FUNCTIONS, RESULT, ship_functions
from qfactor_cli.run.work import Chunk

DAG, NODE_STATUS = "qfactor.dag", "nodes.status"
HELD_SECONDS = 600
# Values of JobStatus, of HoldReasonCode, and of NodeStatus (done, error, futile).
_IDLE, _HELD, _BY_USER, _NODE_ENDED = 1, 5, 1, ("5", "6", "7")
_WORK = "../.."


class HTCondor:
    submit_command, cancel_command, can_extend = "condor_submit_dag", "condor_rm", False

    def write(self, plan: Plan) -> list[Path]:
        files = [plan.write(DAG, "\n".join([*_dag(plan), ""]))]
        for step in dict.fromkeys(task.partition("-")[0] for task in plan.tasks):
            sent, on_node = plan.transfers and step == CHUNK, not plan.transfers or step == CHUNK
            lines = [f"{name} = {value}" for name, value in _commands(plan, step).items()]
            files.append(plan.write(f"{step}.sub", "\n".join([*lines, "queue", ""])))
            lines = [] if on_node and plan.config.farm.command else carried_variables()
            if sent:
                lines += [
                    "# Without this file a failed job would be held, not retried.",
                    f": > {RESULT}",
                ]
            lines += job_lines(plan, '"$1"', on_node=on_node, sent=sent)
            files.append(
                plan.write(f"{step}.sh", "\n".join([SHEBANG, "exec 2>&1", *lines]), executable=True)
            )
        return files

    def submit(self, plan: Plan, live: Sequence[Entry]) -> list[str]:
        answer = call(self.submit_command, "-batch-name", plan.name, DAG, cwd=plan.folder)
        return re.findall(r"submitted to cluster (\d+)", answer)

    def entries(self, plans: Sequence[Plan]) -> list[Entry]:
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

    def log(self, plan: Plan, task: str) -> Path:
        return plan.folder / LOGS / f"{task}.log"


def _entries(plan: Plan, jobs: list[dict[str, Any]]) -> Iterator[Entry]:
    """DAGMan queues a node only when its turn comes, so while it lives it speaks for them all."""
    nodes = {job.get("DAGNodeName"): job for job in jobs}
    if (manager := nodes.get(None)) is None:
        return
    id, ended = str(manager["ClusterId"]), _ended_nodes(plan)
    if manager["JobStatus"] == _HELD and manager.get("HoldReasonCode") != _BY_USER:
        reason = manager.get("HoldReason", "held")
        yield from (Entry(plan.name, task, id, "stuck", reason) for task in plan.tasks)
        return
    yield Entry(plan.name, DAG, id, "running")
    for task in plan.tasks:
        if (job := nodes.get(task)) is None:
            yield Entry(
                plan.name, task, id, "ended" if task in ended else "queued", ended.get(task, "")
            )
        elif job["JobStatus"] in (_IDLE, _HELD):
            yield Entry(plan.name, task, id, "queued", job.get("HoldReason", ""))
        else:
            yield Entry(plan.name, task, id, "running")


def _ended_nodes(plan: Plan) -> dict[str, str]:
    ended = {}
    with suppress(OSError):
        for node in (plan.folder / NODE_STATUS).read_text(errors="replace").split("\n]"):
            fields = dict(re.findall(r'^\s*(\w+) = "?(.*?)"?;', node, re.MULTILINE))
            if fields.get("NodeStatus") in _NODE_ENDED:
                ended[fields["Node"]] = fields.get("StatusDetails", "")
    return ended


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


def _commands(plan: Plan, step: str) -> dict[str, str]:
    farm, resources = plan.config.farm, plan.config.farm.resources(step)
    waited = "time() - EnteredCurrentStatus"
    commands = {
        "universe": "vanilla",
        "executable": f"{step}.sh",
        "arguments": '"$(task)"',
        "output": f"{LOGS}/$(task).log",
        "log": f"{LOGS}/events.log",
        "request_cpus": str(resources.cpus),
        # DAGMan would wait for ever on a held or unmatched job. A removed one counts as failed.
        "periodic_remove": (
            f"(JobStatus == {_HELD} && HoldReasonCode =!= {_BY_USER} && {waited} > {HELD_SECONDS}) "
            f"|| (JobStatus == {_IDLE} && {waited} > {seconds(farm.htcondor.max_idle)})"
        ),
        "should_transfer_files": "NO",
        "transfer_executable": "false",
    }
    if plan.transfers and step != CHUNK:
        return commands | {"universe": "local"}
    if resources.memory:
        commands["request_memory"] = str(megabytes(resources.memory))
    if resources.time:
        commands["allowed_execute_duration"] = str(seconds(resources.time))
    theirs = {
        name.lower() if name.lower() in (*commands, "transfer_input_files") else name: _as_text(
            value
        )
        for name, value in farm.htcondor.directives.items()
    }
    if "periodic_remove" in theirs:
        commands["periodic_remove"] += f" || ({theirs.pop('periodic_remove')})"
    if plan.transfers:
        inputs = [FILE, f"{_WORK}/{plan.work.prepared.name}"]
        inputs += [FUNCTIONS] if ship_functions(plan) else []
        inputs += [theirs.pop("transfer_input_files")] if "transfer_input_files" in theirs else []
        commands |= {
            "should_transfer_files": "YES",
            "transfer_executable": "true",
            "when_to_transfer_output": "ON_EXIT",
            "transfer_input_files": ", ".join(inputs),
            "transfer_output_files": RESULT,
            "transfer_output_remaps": f'"{RESULT} = {_WORK}/$(result)"',
        }
    return commands | theirs


def _as_text(value: str) -> str:
    """`$(X)` and `$ENV(X)` would be replaced. `$$(X)` has no escape, and keeps its meaning."""
    return re.sub(r"(?<!\$)\$(?=\w*\()", "$(DOLLAR)", value)
