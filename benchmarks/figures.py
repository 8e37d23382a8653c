"""Remake the figures of the tutorials, the README and the page on choosing, in docs/figures."""

import base64
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import qfactor_cli
from benchmarks import precision_figure
from benchmarks.paper_figures import BLUE, CENTRES, COS_THETA_EDGES, GREY, RED
from benchmarks.tutorials import DOCS, follow, page

WIDEST = 1100
# The figures that the reader finds in a report: how the caption of each begins there.
CAPTIONS = {"gaussian": "The data, and", "voigtian": "The data, and", "smooth": "Each parameter"}


def save(picture: bytes, name: str) -> None:
    """Scale it down and give it a palette, to keep the repository small."""
    image = Image.open(io.BytesIO(picture)).convert("RGB")
    image.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    small = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(DOCS / "figures" / f"{name}.png", optimize=True)


def picture(folder: Path, name: str) -> bytes:
    if name not in CAPTIONS:
        return (folder / f"{name}.png").read_bytes()
    report = (folder / f"{name}.html").read_text(encoding="utf-8")
    return base64.b64decode(re.search(f'alt="{CAPTIONS[name]}[^>]*base64,([^"]*)', report)[1])


def remake(tutorial: str, folder: Path) -> None:
    follow(tutorial, folder)
    for name in re.findall(rf"\(figures/{tutorial}-(\w+)\.png\)", page(tutorial)):
        save(picture(folder, name), f"{tutorial}-{name}")


def overview(result: qfactor_cli.Result) -> bytes:
    """What the tool does, on the first tutorial's sample."""
    figure = Figure((11, 3.3), layout="constrained")
    before, weights, after = figure.subplots(1, 3, gridspec_kw={"wspace": 0.07})
    mass, angle = result.read("mass"), result.read("cos_decay")

    before.hist(mass, 80, color=GREY)
    before.set(title="No cut removes the background", xlabel="Mass (GeV)", ylabel="Events")
    before.locator_params(nbins=5)

    dots = weights.scatter(mass, angle, 2, result["Q"], cmap="Blues", vmin=-0.15, vmax=1, lw=0)
    weights.set(
        title="qfactor weights each event", xlabel="Mass (GeV)", ylabel="Decay angle, cos θ"
    )
    weights.locator_params(nbins=5)
    figure.colorbar(dots, label="Signal probability Q").ax.set_ylim(0, 1)

    found = result.yields("cos_decay", bins=COS_THETA_EDGES, weight="sW")
    truth = np.histogram(angle, COS_THETA_EDGES, weights=result.read("is_signal"))[0]
    after.stairs(found.n_events, COS_THETA_EDGES, fill=True, color=GREY, label="All events")
    after.stairs(truth, COS_THETA_EDGES, color=RED, baseline=None, label="True signal")
    after.errorbar(CENTRES, found.values, found.errors, fmt="o", ms=4, color=BLUE, label="Weighted")
    after.set(title="The weights recover the signal", xlabel="Decay angle, cos θ", ylabel="Events")
    after.set_ylim(0, 1500)
    after.locator_params(nbins=5)
    after.legend(frameon=False, loc="upper center")

    for axes in (before, weights, after):
        axes.margins(x=0)
    weights.set_ylim(-1, 1)
    figure.savefig(buffer := io.BytesIO(), dpi=200)
    return buffer.getvalue()


def main() -> None:
    save(precision_figure.draw(precision_figure.measure()), "precision")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        remake("omega", folder)
        # The tutorial ends with the sample that has passed the detector.
        settings = [f"input.files={folder / 'events.root'}"]
        save(overview(qfactor_cli.compute(folder / "omega.yaml", settings=settings)), "overview")
        data = Path(os.environ.get("QFACTOR_PUBLIC_DATA", ""), "cms", "peakdata3.csv")
        if not data.exists():
            sys.exit("The Υ figures were not remade. Set QFACTOR_PUBLIC_DATA; see CONTRIBUTING.md.")
        shutil.copy(data, folder)
        remake("upsilon", folder)


if __name__ == "__main__":
    main()
