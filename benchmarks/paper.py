"""The example of Williams, Bellis and Meyer (arXiv:0804.3382), redone with nothing but the
`qfactor` command and the public Python interface: its figures, and its fit of the ω's spin density
matrix."""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from iminuit import Minuit

import qfactor_cli
from benchmarks.paper_figures import FIGURES, Floats, save

CONFIG = Path(__file__).parents[1] / "configs" / "omega.yaml"
REPLICAS = 200
# Each parameter's name, its generated value and the paper's result.
PAPER = {
    "rho00": ("ρ00", 0.65, "0.654 ± 0.011"),
    "rho1m1": ("ρ1−1", 0.05, "0.046 ± 0.008"),
    "re_rho10": ("Re ρ10", 0.10, "0.099 ± 0.007"),
}


def decay(cos_theta: Floats, phi: Floats, rho00: float, rho1m1: float, re_rho10: float) -> Floats:
    """The paper's W(θ, φ)."""
    theta = np.arccos(cos_theta)
    polar = (1 - rho00 + (3 * rho00 - 1) * cos_theta**2) / 2
    azimuthal = rho1m1 * np.sin(theta) ** 2 * np.cos(2 * phi)
    mixed = np.sqrt(2) * re_rho10 * np.sin(2 * theta) * np.cos(phi)
    return np.asarray(3 / (4 * np.pi) * (polar - azimuthal - mixed))


def run(folder: Path, replicas: int) -> qfactor_cli.Result:
    sample = folder / "omega.root"
    settings = [
        f"input.files={sample}",
        f"output.file={folder / 'omega_q.root'}",
        f"fit.bootstrap={replicas}",
    ]
    qfactor = [sys.executable, "-m", "qfactor_cli"]
    subprocess.run([*qfactor, "toy", sample], check=True)
    subprocess.run([*qfactor, "run", CONFIG, *(f"--set={s}" for s in settings)], check=True)
    return qfactor_cli.load(CONFIG, settings=settings)


def table(result: qfactor_cli.Result) -> Iterator[str]:
    costs = (
        result.likelihood(decay, "cos_theta", "phi"),
        result.likelihood(decay, "cos_theta", "phi", weight="sQ"),
    )
    fits = [cost.estimate(Minuit(cost, 1 / 3, 0, 0).migrad()) for cost in costs]
    yield "| | Generated | Published | Q, errors from replicas | sQ, sandwich errors |"
    yield "| --- | --- | --- | --- | --- |"
    for key, (name, generated, published) in PAPER.items():
        ours = " | ".join(f"{fit.values[key]:.4f} ± {fit.errors[key]:.4f}" for fit in fits)
        yield f"| {name} | {generated:.2f} | {published} | {ours} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("results/paper"))
    parser.add_argument("--replicas", type=int, default=REPLICAS)
    arguments = parser.parse_args()
    if arguments.replicas < 2:
        parser.error("--replicas: a spread needs at least 2")
    result = run(arguments.folder, arguments.replicas)
    for name, draw in FIGURES.items():
        save(draw, result, arguments.folder / f"{name}.png")
    text = "\n".join(table(result))
    (arguments.folder / "rho.md").write_text(f"{text}\n", encoding="utf-8")
    print(text)
    print(f"The figures are in {arguments.folder}", file=sys.stderr)


if __name__ == "__main__":
    main()
