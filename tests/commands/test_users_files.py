"""Files as they come, from the command line to the weights."""

import numpy as np
import pytest
import yaml
from numpy.testing import assert_array_equal

from tests.commands.support import Z_MASS, command
from tests.io.support import FORMS, arrays
from tests.support import PUBLIC_DATA, needs_public_data, read_result

PLAIN_NAMES = ("mass", "cos_theta", "phi")
ANGLES = PLAIN_NAMES[1:]
Z = {"shape": "voigtian", "mean": 90.5, "width": 2.495, "sigma": 2.4}


def gaussian(mean, sigma):
    return {"shape": "gaussian", "mean": mean, "sigma": sigma}


def run(folder, files, names, window=(0.68, 0.88), signal=None, *, n_c=100, degree=1, **source):
    config = {
        "input": {"files": str(files), **source},
        "reference": {"column": names[0], "range": list(window)},
        "neighbours": {"n_c": n_c, "coordinates": list(names[1:])},
        "signal": signal or gaussian(0.783, 0.01),
        "background": {"shape": "polynomial", "degree": degree},
        "output": {"file": "q.root"},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    command("run", folder / "config.yaml")
    return read_result(str(folder / "q.root"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    q = run(tmp_path_factory.mktemp("plain"), FORMS / "plain.root", PLAIN_NAMES)["Q"]
    assert q.sum() == pytest.approx(1000, abs=60)
    return q


@pytest.mark.parametrize(
    ("files", "names"),
    [
        *((f, PLAIN_NAMES) for f in ("chain_?.root", "rntuple.root", "subdir.root", "cycles.root")),
        ("subdir.root:analysis/omega/events", PLAIN_NAMES),
        ("leaflist.root", [f"kin.{name}" for name in PLAIN_NAMES]),
        ("names_dots.root", [f"omega.{name}" for name in PLAIN_NAMES]),
        ("names_spaces.root", ["omega mass", "cos theta", "phi (rad)"]),
    ],
)
def test_the_same_events_give_the_same_q(tmp_path, plain, files, names):
    assert_array_equal(run(tmp_path, FORMS / files, names)["Q"], plain)


@pytest.mark.parametrize(
    ("file", "reference", "tolerance"),
    [
        *((f"tlv_{form}.root", "p4.M()", 1e-9) for form in ("unsplit", "default", "split")),
        ("double32.root", "mass", 1e-9),
    ],
)
def test_tiny_differences_leave_the_neighbours(tmp_path, plain, file, reference, tolerance):
    q = run(tmp_path, FORMS / file, (reference, *ANGLES))["Q"]
    assert np.abs(q - plain).max() < tolerance


def test_float16(tmp_path, plain):
    """A mass that moves by 2.4e-6 moves Q by under 1e-3. Angles that move by 6e-5 also exchange
    the farthest neighbour of a few events, which is one in n_c."""
    change = np.abs(run(tmp_path, FORMS / "float16.root", PLAIN_NAMES)["Q"] - plain)
    assert np.mean(change > 1e-3) < 0.02
    assert change.max() < 0.1


def test_a_csv_from_a_german_spreadsheet(tmp_path, plain):
    rows = zip(*(arrays(FORMS / "plain.root")[name].tolist() for name in PLAIN_NAMES), strict=True)
    lines = ["Messung", " mass ; cos_theta ; phi", *(";".join(map(repr, row)) for row in rows)]
    (tmp_path / "e.csv").write_bytes("\r\n".join(lines).replace(".", ",").encode("utf-16"))
    assert_array_equal(run(tmp_path, "e.csv", PLAIN_NAMES)["Q"], plain)


DIMUON = ("(muonp4[0] + muonp4[1]).mass", "muonp4[0].Eta()")
# The last number is the signal, where there is a peak whose yield is known.
PUBLIC = {
    "cms/peakdata3.csv": (
        ("M", "eta1", "eta2"),
        (9, 9.7),
        gaussian(9.446, 0.085),
        {"n_c": 200},
        8510,
    ),
    "cms/Zee_Run2011A.csv": (
        (Z_MASS, "eta1", "eta2"),
        (60, 120),
        Z,
        {"n_c": 200, "degree": 2},
        9190,
    ),
    "cms/dimuon-Jpsi.csv": (("M", "eta1"), (2.6, 3.5), gaussian(3.097, 0.044), {"n_c": 200}, 109),
    "public-forms/uproot-HZZ.root": (
        ("MET_px", "Muon_Px[0]"),
        (-100, 100),
        gaussian(0, 15),
        {"weight": "EventWeight"},
        None,
    ),
    "public-forms/uproot-HZZ-objects.root": (DIMUON, (60, 120), Z, {}, None),
    **{
        f"public-forms/uproot-Zmumu-{kind}.root": (
            ("M", "eta1"),
            (60, 120),
            Z,
            {"select": "Type == 'GT'"},
            None,
        )
        for kind in ("lz4", "lzma", "zstd")
    },
    "public-forms/Run2012BC_*.root": (("Muon_pt[0]", "nMuon"), (3, 80), gaussian(15, 4), {}, None),
    "public-forms/uproot-small-dy-nooffsets.root": (
        ("Jet_pt", "Jet_pt[0] - sum(Jet_pt)"),
        (15, 100),
        gaussian(17, 4),
        {},
        None,
    ),
    "public-forms/nanoAOD_*.root": (
        ("MET_pt", "PV_z"),
        (0, 150),
        gaussian(30, 12),
        {"n_c": 50},
        None,
    ),
    "public-forms/uproot-small-evnt-tree-nosplit.root": (
        ("evt.F64", "evt.I32"),
        (0, 100),
        gaussian(50, 15),
        {"n_c": 50},
        None,
    ),
    "public-forms/uproot-issue46.root": (
        ("evt.N", "evt.Bool"),
        (0, 12),
        gaussian(4.5, 2),
        {"n_c": 50},
        None,
    ),
}


@needs_public_data
def test_no_public_file_is_left_out():
    tried = {path for pattern in PUBLIC for path in PUBLIC_DATA.glob(pattern)}
    assert tried == {*PUBLIC_DATA.glob("cms/*"), *PUBLIC_DATA.glob("public-forms/*")}


@needs_public_data
@pytest.mark.parametrize("file", PUBLIC)
def test_public_files_run_as_they_are(tmp_path, file):
    *model, options, signal = PUBLIC[file]
    result = run(tmp_path, PUBLIC_DATA / file, *model, **options)
    assert all(np.isfinite(values).all() for values in result.values())
    assert np.mean(result["fit_status"] < 2) > 0.4
    assert not (result["fit_status"] == 3).any()
    assert 0 < result["Q"].sum() < np.sum(result["fit_status"] < 2)
    if signal:
        assert result["Q"].sum() == pytest.approx(signal, rel=0.03, abs=19)
