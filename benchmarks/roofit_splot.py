"""One RooFit fit of a whole file, then `RooStats::SPlot`, with the sWeights written to a tree.

The model is that of the realistic workload, but with one mean and one width for all events.
"""

import sys

import ROOT

from benchmarks.drifting_toys import HIGH, LOW


def main(source: str, target: str) -> None:
    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    masses = ROOT.RDataFrame("events", source).AsNumpy(["m"])
    size = masses["m"].size
    space = ROOT.RooWorkspace()
    for line in (
        f"CBShape::peak(m[{LOW}, {HIGH}], mean[5.28, 5.14, 5.42], sigma[0.047, 0.008, 0.28],"
        " alpha[1.4, 0.3, 4], n[5])",
        "Chebychev::line(m, {slope[0, -1, 1]})",
        f"SUM::model(s[{size / 2}, 0, {2 * size}] * peak, b[{size / 2}, 0, {2 * size}] * line)",
    ):
        space.factory(line)
    data = ROOT.RooDataSet.from_numpy(masses, [space["m"]])
    if space["model"].fitTo(data, PrintLevel=-1, Save=True).status():
        sys.exit("RooFit's fit failed.")
    for name in ("mean", "sigma", "alpha", "slope"):
        space[name].setConstant()
    ROOT.RooStats.SPlot("splot", "", data, space["model"], [space["s"], space["b"]])
    ROOT.RDF.FromNumpy({"sw": data.to_numpy()["s_sw"]}).Snapshot("weights", target)


if __name__ == "__main__":
    main(*sys.argv[1:])
