"""The compiled solver against iminuit's best of three starts, for each family of models.

Run `python -m benchmarks.solver`. Every family should be no worse in at least 99.5% of its fits.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.families import FAMILIES, Family, generate, prepared
from qfactor_cli.arrays import Floats
from qfactor_cli.local_fit.results import NLL, STATUS, Status
from qfactor_cli.run.fitter import Fitter, fit_in_memory


def compare_engines(
    family: Family, events: dict[str, Floats], folder: Path, *, fits: int
) -> tuple[Floats, Floats]:
    """Rows of results from the fast engine and from iminuit, for events spread over the sample."""

    def rows(engine: str) -> Floats:
        fitter = Fitter(prepared(family, events, folder, engine=engine))
        positions = np.linspace(0, fitter.prepared.size - 1, fits).astype(int).tolist()
        return np.vstack([fitter.rows(position, position + 1) for position in positions])

    return rows("fast"), rows("minuit")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="just the families with this in their name")
    parser.add_argument("--events", type=int, default=200_000)
    parser.add_argument("--fits", type=int, default=1000, help="how many iminuit repeats")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print("| Model | No worse | Better | Binned | Failed | ΣQ / truth | ΣsQ / truth | µs a fit |")
    print("|---|---|---|---|---|---|---|---|")
    for name, family in FAMILIES.items():
        if options.only not in name:
            continue
        events = generate(family, options.events, options.seed)
        with tempfile.TemporaryDirectory() as folder:
            fast, minuit = compare_engines(family, events, Path(folder), fits=options.fits)
            ready, began = prepared(family, events, Path(folder)), time.process_time()
            found, _ = fit_in_memory(ready)
            each = (time.process_time() - began) / len(found) * 1e6
        # A fit that only iminuit could do unbinned counts as worse.
        excess = np.where(fast[:, STATUS] < Status.BINNED, (fast - minuit)[:, NLL], np.inf)
        excess = excess[minuit[:, STATUS] < Status.BINNED]
        binned, failed = (np.mean(found["fit_status"] == s) for s in (Status.BINNED, Status.FAILED))
        q, sq = (found[key] @ events["w"] / events["is_signal"].sum() for key in ("Q", "sQ"))
        print(
            f"| {name} | {np.mean(excess <= 0.01):.1%} | {np.mean(excess < -0.01):.1%} | "
            f"{binned:.2%} | {failed:.2%} | {q:.3f} | {sq:.3f} | {each:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
