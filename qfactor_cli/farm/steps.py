"""What a job does once the scheduler has started it."""

import os
import socket
from contextlib import suppress

from qfactor_cli.errors import InputError
from qfactor_cli.farm.plan import MERGE, PREPARE, RESULT, Plan, config_on_node
from qfactor_cli.messages import log
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.provenance.identity import Fingerprints, identify_code
from qfactor_cli.run.chunks import open_chunk, open_prepared, write_chunk
from qfactor_cli.run.fitter import Fitter, Progress
from qfactor_cli.run.job import Job
from qfactor_cli.run.work import PREPARED, Chunk


def perform(plan: Plan, task: str, progress: Progress) -> None:
    """Run one task of the plan on this node. Any task may be killed, or run a second time."""
    if task not in plan.tasks:
        raise InputError(f"{task} is not among the tasks of {plan.folder}.")
    log.info("Starting %s on %s.", task, socket.gethostname())
    if task in (PREPARE, MERGE) or not plan.transfers:
        # A user's function may read files relative to where it was submitted.
        with suppress(OSError):
            os.chdir(plan.cwd)
    if task == PREPARE:
        prepared = _pinned_job(plan, task).prepare()
        if not plan.transfers:
            # Compile here, rather than in every chunk at once.
            Fitter(prepared).rows(0, 1)
    elif task == MERGE:
        _merge_chunks_and_clean_up(plan)
    else:
        _fit(plan, Chunk(int(task.partition("-")[2]), plan.chunks), progress)
    log.info("Finished %s.", task)


def _refuse_if_changed(changes: list[str]) -> None:
    if changes:
        raise InputError(
            f"Since the submission, {', '.join(changes)} changed, so this job did nothing. "
            "Submit again, with the same qfactor on the submit host and on the nodes."
        )


def _pinned_job(plan: Plan, step: str) -> Job:
    """Rebuild the submitted job, and refuse if its inputs or code have changed since."""
    job = Job(
        plan.config,
        work_dir=plan.work.root,
        workers=plan.config.farm.resources(step).cpus,
        force=plan.force,
        protected=plan.protected,
    )
    _refuse_if_changed(job.identity.differences(plan.identity))
    return job


def _fit(plan: Plan, chunk: Chunk, progress: Progress) -> None:
    """Fit one chunk from the prepared events alone. The merge checks that the inputs match."""
    if plan.transfers:
        config = config_on_node(plan)
        source, target = plan.folder / PREPARED, plan.folder / RESULT
    else:
        config = plan.config
        source, target = plan.work.prepared, plan.work.chunk_path(chunk)
    code = identify_code(config, Fingerprints()).parts
    _refuse_if_changed([name for name, part in code.items() if plan.identity.get(name) != part])
    bundle = open_prepared(source, plan.identity)
    if open_chunk(chunk, target, bundle.checksum) is None:
        prepared = Prepared.load(config, bundle)
        with progress(len(chunk.positions(prepared.size)), 0) as advance:
            write_chunk(Fitter(prepared), chunk, target, advance)


def _merge_chunks_and_clean_up(plan: Plan) -> None:
    job = _pinned_job(plan, MERGE)
    if job.finished() is None:
        job.merge(clear=False)
    # DAGMan fails if its files go while it runs.
    job.folder.remove(keep_farm=plan.scheduler == "htcondor")
