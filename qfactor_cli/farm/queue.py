"""The jobs of a work folder's submissions, whichever scheduler has them."""

from collections.abc import Iterable, Sequence

from qfactor_cli.farm.htcondor import HTCondor
from qfactor_cli.farm.plan import Plan
from qfactor_cli.farm.scheduler import Entry, Scheduler, call
from qfactor_cli.farm.slurm import Slurm

SCHEDULERS: dict[str, Scheduler] = {"slurm": Slurm(), "htcondor": HTCondor()}


def look_up(plans: Sequence[Plan]) -> list[Entry]:
    entries = []
    for name, scheduler in SCHEDULERS.items():
        if own := [plan for plan in plans if plan.scheduler == name]:
            entries += scheduler.entries(own)
    return entries


def cancel(plans: Sequence[Plan], entries: Iterable[Entry]) -> None:
    owners = {plan.name: plan.scheduler for plan in plans}
    waiting = [entry for entry in entries if entry.state != "ended"]
    for name, scheduler in SCHEDULERS.items():
        if ids := sorted({entry.id for entry in waiting if owners[entry.plan] == name}):
            call(scheduler.cancel_command, *ids)


def how_to_cancel(plan: Plan, entries: Iterable[Entry]) -> str:
    ids = {entry.id.partition("_")[0] for entry in entries if entry.state != "ended"}
    return " ".join([SCHEDULERS[plan.scheduler].cancel_command, *sorted(ids, key=int)])
