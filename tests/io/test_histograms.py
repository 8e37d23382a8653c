"""A TH1 gives the same template however ROOT has scaled or stored it."""

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose

from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.messages import collecting
from qfactor_cli.prepare.templates import read_templates
from tests.io.support import in_root, needs_root, write_tree
from tests.support import paper_config

pytestmark = needs_root

MASSES = np.random.default_rng(0).normal(0.78, 0.01, 20_000)
UNEVEN = np.array([0.68, 0.72, *np.linspace(0.75, 0.81, 21), 0.83, 0.88])
SCRIPT = f"""
import numpy as np
masses, uneven = np.load("masses.npy"), np.array({UNEVEN.tolist()})
file, kept = ROOT.TFile("h.root", "RECREATE"), []
def filled(name, *axis, size=len(masses), weights=np.ones(len(masses)), buffer=0):
    kept.append(h := ROOT.TH1D(name, "", *axis))
    if buffer:
        h.SetBuffer(buffer)
    for mass, weight in zip(masses[:size], weights):
        h.Fill(mass, weight)
    return h
even, odd = (100, 0.68, 0.88), (len(uneven) - 1, uneven)
filled("counts", *even)
filled("unit", *even).Scale(1 / len(masses), "nosw2")
filled("uneven", *odd)
filled("density", *odd).Scale(3, "width")
filled("weighted_density", *odd, weights=1 + np.arange(len(masses)) % 3.0).Scale(1, "width")
filled("few", *even, size=900)
filled("buffered", *even, size=900, buffer=1000)
filled("automatic", 100, 0, 0, size=900)
for h in kept:
    file.WriteObject(h, h.GetName())
file.Close()
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("histograms")
    np.save(folder / "masses.npy", MASSES)
    in_root(SCRIPT, folder)
    write_tree(folder / "few.root", {"m3pi": MASSES[:900]})
    with uproot.recreate(folder / "numpy.root") as file:
        file["density"] = np.histogram(MASSES, UNEVEN, density=True)
        file["weighted"] = np.histogram(MASSES, 100, (0.68, 0.88), weights=MASSES / 1e5)
        subtracted, edges = np.histogram(MASSES, 100, (0.68, 0.88))
        subtracted[3] = -1
        file["subtracted"] = subtracted / MASSES.size, edges
    return folder


def template(folder, name):
    config = load_config(paper_config(signal={"shape": "template", "files": f"{folder}/{name}"}))
    return read_templates(config, {})[0]["signal"]


@pytest.mark.parametrize(
    ("name", "plain", "tolerance"),
    [
        ("h.root:unit", "h.root:counts", 1e-9),
        ("h.root:density", "h.root:uneven", 1e-9),
        ("h.root:buffered", "h.root:few", 1e-9),
        ("h.root:automatic", "few.root", 1e-9),
        ("numpy.root:density", "h.root:uneven", 0.02),
        ("numpy.root:weighted", "h.root:counts", 0.02),
        ("numpy.root:subtracted", "h.root:counts", 0.002),
    ],
)
def test_each_form_gives_the_template_of_its_entries(folder, name, plain, tolerance):
    expected = template(folder, plain)
    assert_allclose(template(folder, name), expected, atol=tolerance * expected.max())


def test_what_cannot_be_mended_is_named(folder):
    with collecting() as warnings:
        template(folder, "h.root:weighted_density")
    assert "divided by their widths" in warnings[0]
    with pytest.raises(InputError, match=r"no histogram or tree 'count'\. Did you mean 'counts'"):
        template(folder, "h.root:count")
    with pytest.raises(InputError, match=r"needs ':NAME' after it\. Choose from: counts, unit"):
        template(folder, "h.root")
