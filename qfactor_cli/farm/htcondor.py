"""HTCondor: a DAG with one node for each task."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.farm.credentials import (
    TOKEN,
    TOKEN_TEXT,
    credential_files,
    is_unshared,
    needs_credentials,
)
from qfactor_cli.farm.dag_files import BY_USER, HELD, IDLE, write_dag
from qfactor_cli.farm.dagman_logs import DAG, node_endings, other_endings
from qfactor_cli.farm.plan import LOGS, Plan
from qfactor_cli.farm.scheduler import Entry, call
from qfactor_cli.messages import warn


class HTCondor:
    """The `Scheduler` that submits one DAG."""

    submit_command, cancel_command, can_extend = "condor_submit_dag", "condor_rm", False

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
        return write_dag(plan)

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
    nodes, ended = {job.get("DAGNodeName"): job for job in jobs}, node_endings(plan.folder)
    if (manager := nodes.get(None)) is None:
        ended = other_endings(plan.folder, plan.tasks) | ended
        yield from (Entry(plan.name, task, "", "ended", *ended[task]) for task in plan.tasks)
        return
    id = str(manager["ClusterId"])
    if manager["JobStatus"] == HELD and manager.get("HoldReasonCode") != BY_USER:
        reason = manager.get("HoldReason", "held")
        yield from (Entry(plan.name, task, id, "stuck", reason) for task in plan.tasks)
        return
    yield Entry(plan.name, DAG, id, "running")
    for task in plan.tasks:
        if (job := nodes.get(task)) is None and task in ended:
            yield Entry(plan.name, task, id, "ended", *ended[task])
        elif job is None or job["JobStatus"] in (IDLE, HELD):
            yield Entry(plan.name, task, id, "queued", (job or {}).get("HoldReason", ""))
        else:
            yield Entry(plan.name, task, id, "running")
