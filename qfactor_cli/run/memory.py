"""The fits with their results kept in memory, for programs rather than for files."""

import threading
from concurrent.futures import ThreadPoolExecutor

from qfactor_cli.arrays import Records
from qfactor_cli.local_fit.engines import runs_compiled
from qfactor_cli.local_fit.results import as_records
from qfactor_cli.prepare.prepared import Prepared
from qfactor_cli.run.fitter import Fitter
from qfactor_cli.run.merge import blank_records
from qfactor_cli.run.summary import Summary, summarise, tally

TASK_SECONDS = 0.2


def fit_in_memory(prepared: Prepared, *, threads: int = 1) -> tuple[Records, Summary]:
    """One record for each input row, the same as a run would write.

    The kernels release the GIL, so threads serve, and a calling script needs no `__main__` guard.
    """
    columns, local = prepared.layout.dtype, threading.local()
    records, plain = blank_records(prepared.statuses, columns)
    step = max(1, int(TASK_SECONDS / Fitter(prepared).seconds_per_event()))

    def fit(start: int) -> dict[str, float]:
        if not hasattr(local, "fitter"):
            local.fitter = Fitter(prepared)
        rows = local.fitter.rows(start, min(start + step, prepared.size))
        sums = tally(prepared, start, rows)
        plain[prepared.index.entries[start : start + step]] = as_records(rows, columns).view(
            plain.dtype
        )
        return sums

    is_compiled = runs_compiled(prepared.config.fit.engine, prepared.model(0))
    with ThreadPoolExecutor(threads if is_compiled else 1) as pool:
        return records, summarise(prepared, list(pool.map(fit, range(0, prepared.size, step))))
