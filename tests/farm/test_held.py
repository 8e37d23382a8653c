"""`--wait` ends on the states of Slurm that no waiting changes."""

from types import SimpleNamespace

import pytest

from qfactor_cli.errors import QFactorError
from qfactor_cli.farm import slurm, submit

PLAN = SimpleNamespace(name="plan", user=0)


@pytest.fixture
def wait(monkeypatch):
    """Wait on a queue with one chunk in this state. Gives the cancelled jobs' ids."""

    def run(state, reason):
        listing = f"plan-chunks-0|7_0|{state}|all|{reason}\nplan-merge|8|PENDING|all|Dependency\n"
        listings, cancelled = iter([listing] * 3), []
        monkeypatch.setattr(slurm, "call", lambda *_: next(listings, ""))
        monkeypatch.setattr(submit, "submitted_plans", lambda _: [PLAN])
        monkeypatch.setattr(submit, "queue_entries", slurm.SlurmScheduler().entries)
        monkeypatch.setattr(submit, "cancel", lambda _, jobs: cancelled.extend(j.id for j in jobs))
        monkeypatch.setattr(submit, "find_status", lambda _: SimpleNamespace(state="failed"))
        monkeypatch.setattr(submit, "FIRST_PAUSE", 0)
        submit.follow(SimpleNamespace(folder=None, finished=lambda: None))
        return set(cancelled)

    return run


@pytest.mark.parametrize("state", ["REQUEUE_HOLD", "SPECIAL_EXIT", "RESV_DEL_HOLD", "PENDING"])
def test_a_held_job_ends_the_wait(wait, state):
    with pytest.raises(QFactorError, match=r"chunk-0 is held .*scontrol release 7_0"):
        wait(state, "JobHeldAdmin")


def test_a_deleted_reservation_is_cancelled_and_your_own_hold_is_not(wait):
    assert wait("PENDING", "ReservationDeleted") == {"7_0", "8"}
    assert not wait("PENDING", "JobHeldUser")
