"""Time a RooFit loop over events on the paper's model. Prints CPU microseconds an event.

It is the baseline's loop (three starts, then Hesse) with RooFit in place of NumPy and iminuit.
"""

import time

import numpy as np
import ROOT
from scipy.spatial import cKDTree

from qfactor_cli import toy

EVENTS, N_C = 300, 100


def main() -> None:
    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    space = ROOT.RooWorkspace()
    for line in (
        f"Voigtian::peak(m[{toy.RANGE[0]}, {toy.RANGE[1]}], {toy.MEAN}, {toy.WIDTH}, {toy.SIGMA})",
        "Chebychev::line(m, {slope[0, -1, 1]})",
        f"SUM::model(s[0, {2 * N_C}] * peak, b[0, {2 * N_C}] * line)",
    ):
        space.factory(line)
    events = toy.generate()
    points = np.column_stack([events["cos_theta"] / 2, events["phi"] / (2 * np.pi)])
    tree = cKDTree(points)

    def fit(point: np.ndarray) -> None:
        masses = events["m3pi"][tree.query(point, N_C)[1]]
        data = ROOT.RooDataSet.from_numpy({"m": masses}, [space["m"]])
        nll = space["model"].createNLL(data)
        minimiser = ROOT.RooMinimizer(nll)
        minimiser.setPrintLevel(-1)
        for share in (0.99, 0.01, 0.5):
            for name, value in (("s", share * N_C), ("b", (1 - share) * N_C), ("slope", 0)):
                space[name].setVal(value)
            minimiser.migrad()
        minimiser.hesse()

    # The first call compiles ROOT's bindings.
    fit(points[0])
    start = time.process_time()
    for point in points[:EVENTS]:
        fit(point)
    print(f"{(time.process_time() - start) / EVENTS * 1e6:.0f}")


if __name__ == "__main__":
    main()
