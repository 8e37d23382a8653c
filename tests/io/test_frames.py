"""Boosts and frames, against ROOT, laddu and the angles that the toy was made from."""

import importlib.util

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli import compute, toy
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.expressions.containment import is_made_of
from qfactor_cli.io.dataset import Dataset, from_arrays, open_input
from qfactor_cli.io.memory import MemorySource
from tests.io.support import in_root, needs_root, python
from tests.support import ROOT, paper_config, qfactor, read_parquet

PARTS = ("px", "py", "pz", "E")
OMEGA = {"omega": "pip + pim + pi0", "normal": "decay_normal(pip, pim, omega)"}
FRAMES = ("helicity", "gottfried_jackson")
needs_laddu = pytest.mark.skipif(not importlib.util.find_spec("laddu"), reason="laddu is absent")


def shipped(name):
    config = yaml.safe_load((ROOT / "configs" / name).read_text())
    return {key: value for key, value in config.items() if key not in ("input", "output")}


def values(vectors, *texts):
    columns = {
        f"{name}_{part}": np.asarray(vector, float)[:, i]
        for name, vector in vectors.items()
        for i, part in enumerate(PARTS)
    }
    found = Dataset(MemorySource(columns), define=OMEGA).read(numbers={t: t for t in texts})
    return np.array(list(found.values()))


@pytest.fixture
def vectors(tmp_path):
    """Events with the beam in any direction, and energies up to some ten GeV."""
    rng = np.random.default_rng(1)
    masses = {"beam": 0, "recoil": 0.938, "pip": 0.14, "pim": 0.14, "pi0": 0.135}
    flight = rng.normal(0, 3, (300, 3))
    found = {}
    for name, mass in masses.items():
        p = rng.normal(0, 0.3, (300, 3)) + flight * rng.uniform(0.5, 1.5, (300, 1)) * (mass < 0.5)
        found[name] = np.column_stack([p, np.sqrt((p**2).sum(axis=1) + mass**2)])
    np.savez(tmp_path / "vectors.npz", **found)
    return found


def angles(frame, analyser):
    return [f"{frame}({analyser}, omega, recoil, beam).{name}()" for name in ("CosTheta", "Phi")]


IN_ROOT = """
import numpy as np
stored = dict(np.load("vectors.npz"))

def boosted(p, velocity):
    p = ROOT.TLorentzVector(p)
    p.Boost(velocity)
    return p

result = []
for row in range(300):
    v = {name: ROOT.TLorentzVector(*stored[name][row]) for name in stored}
    omega = v["pip"] + v["pim"] + v["pi0"]
    rest = {name: boosted(p, -omega.BoostVector()) for name, p in v.items()}
    beam, recoil, pip, pim = (rest[name].Vect() for name in ("beam", "recoil", "pip", "pim"))
    y = beam.Cross(-recoil).Unit()
    found = []
    for z in (-recoil.Unit(), beam.Unit()):
        for analyser in (pip, pip.Cross(pim)):
            turned = ROOT.TVector3(analyser.Dot(y.Cross(z)), analyser.Dot(y), analyser.Dot(z))
            found += [turned.CosTheta(), turned.Phi()]
    found += [rest["pip"].E(), rest["pip"].Px(), rest["pip"].Py(), pip.Cross(pim).Mag2(), y.Z()]
    found += [(v["beam"] - omega).Mag2(), boosted(v["pip"], ROOT.TVector3(0.1, 0.2, -0.3)).Pz()]
    result.append(found)
"""


@needs_root
def test_against_tlorentzvector(vectors, tmp_path):
    texts = [text for frame in FRAMES for v in ("pip", "normal") for text in angles(frame, v)]
    texts += [
        "in_rest_frame(pip, omega).E()",
        "pip.Boost(-omega.BoostVector()).Px()",
        "Boost(pip, -BoostVector(omega)).Py()",
        "normal.Mag2()",
        "in_rest_frame(beam, omega).Vect().Cross(-in_rest_frame(recoil, omega).Vect()).Unit().Z()",
        "(beam - omega).Mag2()",
        "pip.Boost(0.1, 0.2, -0.3).Pz()",
    ]
    assert_allclose(values(vectors, *texts).T, in_root(IN_ROOT, tmp_path), rtol=0, atol=1e-9)


IN_LADDU = """
import laddu, numpy as np
stored = dict(np.load("vectors.npz"))
stored["omega"] = stored["pip"] + stored["pim"] + stored["pi0"]
stored["target"] = stored["omega"] + stored["recoil"] - stored["beam"]
energy_first = {name: np.roll(p, 1, axis=1) for name, p in stored.items()}
data = laddu.Dataset.from_arrays(p4s=energy_first, scalars={})
channel = laddu.Channel(
    "omega",
    edges=[laddu.Edge(name, p4=name) for name in stored],
    vertices=[
        laddu.Vertex("production", incoming=["beam", "target"], outgoing=["omega", "recoil"]),
        laddu.Vertex("decay", incoming=["omega"], outgoing=["pip", "pim", "pi0"]),
    ],
)
production, decay = channel.vertex("production"), channel.vertex("decay")
y = production.vec3("beam").cross(production.vec3("omega"))
found = [
    data.evaluate(angle("pip", z_axis=z, y_hint=y), real=True)
    for z in (production.vec3("omega"), decay.vec3("beam"))
    for angle in (decay.costheta, decay.phi)
]
np.save("angles.npy", found)
"""


@needs_laddu
def test_against_laddu(vectors, tmp_path):
    """laddu goes through the centre-of-mass frame, and takes the helicity axes from there."""
    done = python(IN_LADDU, cwd=tmp_path, text=True)
    assert done.returncode == 0, done.stderr
    ours = values(vectors, *(text for frame in FRAMES for text in angles(frame, "pip")))
    assert_allclose(ours, np.load(tmp_path / "angles.npy"), rtol=0, atol=1e-9)


def test_a_frame_that_does_not_exist_is_missing():
    line, aside = np.array([1, 2, 3]) / 7, np.array([0.001, 0, 0])
    pion = [*line, 1]
    rows = {
        "sound": ([*(line + aside), 2], pion),
        "at rest": ([*aside, 2], [0, 0, 0, 1]),
        "beam along the recoil": ([*(0.3 * line), 2], pion),
        "recoil at rest in the parent": (2 * np.array([*aside, 1]), [*aside, 1]),
        "space-like": ([*aside, 2], [0, 0, 2, 1]),
        "light-like": ([*aside, 2], [0, 0, 1, 1]),
        "negative energy": ([*aside, 2], [0, 0, 0, -1]),
    }
    recoil, parent = zip(*rows.values(), strict=True)
    beam = [[*(9 * line), 9 * np.linalg.norm(line)]] * len(rows)
    vectors = {"beam": beam, "recoil": recoil, "parent": parent, "v": [[1, 0, 0, 2]] * len(rows)}
    for frame in FRAMES:
        texts = [f"{frame}(v, parent, recoil, beam).{n}()" for n in ("CosTheta", "Phi", "Z")]
        assert_array_equal(np.isfinite(values(vectors, *texts)), [[1, 1, 0, 0, 0, 0, 0]] * 3)
    rest, fast = values(vectors, "in_rest_frame(v, parent).M()", "v.Boost(0, 1, 0).Px()")
    assert_allclose(rest, [3**0.5] * 4 + [np.nan] * 3)
    assert np.isnan(fast).all()


@pytest.fixture(scope="module")
def events():
    return toy.generate(2000, 2000, seed=3, four_vectors=True)


def test_the_toys_four_vectors_are_physical_and_change_no_other_column(events):
    for name, column in toy.generate(2000, 2000, seed=3).items():
        assert_array_equal(events[name], column)
    data = open_input(load_config(shipped("four_vectors.yaml")), events)
    expected = {
        "mass": events["m3pi"],
        "cos_decay": events["cos_theta"],
        "phi_decay": events["phi"],
        "beam.M2()": 0,
        "pip.M()": toy.CHARGED_PION,
        "pim.M()": toy.CHARGED_PION,
        "pi0.M()": toy.NEUTRAL_PION,
        "recoil.M()": toy.PROTON,
        "(omega + recoil - beam).E()": toy.PROTON,
        "(omega + recoil - beam).P()": 0,
    }
    found = data.read(numbers={text: text for text in [*expected, "lambda", "cos_production"]})
    for text, value in expected.items():
        assert_allclose(found[text], value, rtol=0, atol=1e-9, err_msg=text)
    # λ is nearly flat over an even Dalitz plot, so weighting by it moves the mean from 1/2 to 2/3.
    for kind, mean, slope in ((0, 1 / 2, toy.BACKGROUND_FORWARD), (1, 2 / 3, toy.SIGNAL_FORWARD)):
        rows = events["is_signal"] == kind
        assert found["lambda"][rows].mean() == pytest.approx(mean, abs=0.04)
        forward = 1 / np.tanh(slope) - 1 / slope
        assert found["cos_production"][rows].mean() == pytest.approx(forward, abs=0.04)


def test_the_command_writes_them(events, tmp_path):
    counts = ["--signal", 2000, "--background", 2000, "--seed", 3]
    qfactor("toy", "--four-vectors", tmp_path / "toy.parquet", *counts)
    written = read_parquet(tmp_path / "toy.parquet")
    assert list(written) == list(events)
    assert_array_equal(written["pi0_E"], events["pi0_E"])


def test_four_vectors_alone_give_the_q_of_the_plain_columns(events):
    config = shipped("four_vectors.yaml")
    vectors = {name: events[name] for name in events if name.startswith(toy.PARTICLES)}
    whole = compute(config, data=vectors)
    assert whole["sQ"].sum() == pytest.approx(2000, abs=3 * np.linalg.norm(whole["sQ"]))
    assert not whole.warnings
    config["neighbours"]["coordinates"][2:] = []
    plain = compute(paper_config(), data=events)
    assert_allclose(compute(config, data=vectors)["Q"], plain["Q"], rtol=0, atol=1e-9)


def test_the_amptools_config_finds_the_toys_angles(events):
    arrays = {}
    for part in PARTS:
        final = [events[f"{particle}_{part}"] for particle in toy.PARTICLES[1:]]
        arrays[f"{part.title()}_FinalState"] = np.column_stack(final)
        arrays[f"{part.title()}_Beam"] = events[f"beam_{part}"]
    data = open_input(load_config(shipped("amptools.yaml")), arrays)
    texts = {"m3pi": "omega.M()", "cos_theta": "decay.CosTheta()", "phi": "decay.Phi()"}
    for name, found in data.read(numbers=texts).items():
        assert_allclose(found, events[name], rtol=0, atol=1e-9)


def lhcb(vectors, text, energy="E", **define):
    columns = {
        f"{name}_{part}": vectors[own][:, i]
        for name, own in (("L", "recoil"), ("pi", "pip"))
        for i, part in enumerate(("PX", "PY", "PZ", energy))
    }
    return Dataset(MemorySource(columns), define=define).read(numbers={"key": text})["key"]


@pytest.mark.parametrize("text", ["(L + pi).M()", "(`pi` + L).M", "(-pi - L).M()", "Lc.M()"])
def test_a_pion_called_pi(vectors, text):
    pair = vectors["recoil"] + vectors["pip"]
    expected = np.sqrt(pair[:, 3] ** 2 - (pair[:, :3] ** 2).sum(axis=1))
    assert_allclose(lhcb(vectors, text, Lc="L + pi"), expected)


def test_pi_stays_the_constant_wherever_a_number_can_stand(vectors):
    lam, pion = vectors["recoil"], vectors["pip"]
    assert_allclose(lhcb(vectors, "pi.Px() + 2*pi - pi + pi"), pion[:, 0] + 2 * np.pi)
    assert_allclose(lhcb(vectors, "(pi * L + pi).Px / pi"), lam[:, 0] + pion[:, 0] / np.pi)
    assert is_made_of("cos(phi + pi)", ["phi"], {})
    assert not is_made_of("pi.Pt()", ["phi"], {})
    with pytest.raises(InputError, match=r"'pi' is the constant .* from pi_PX"):
        lhcb(vectors, "pion.M()", pion="pi")
    with pytest.raises(InputError, match=r"Its length is '.Mag\(\)'.$"):
        lhcb(vectors, "(L + pi).Vect().M()")


def test_an_energy_spelt_pe_leaves_the_three_vector_that_was_released(vectors):
    lam, pion = vectors["recoil"][:, :3], vectors["pip"][:, :3]
    assert_allclose(lhcb(vectors, "L.Dot(pi)", energy="PE"), (lam * pion).sum(axis=1))
    assert_allclose(lhcb(vectors, "(L + TVector3(1, 0, 0)).Px", energy="PE"), lam[:, 0] + 1)
    with pytest.raises(InputError, match=r"write 'PxPyPzE\(L_PX, L_PY, L_PZ, "):
        lhcb(vectors, "L.M()", energy="PE")


@pytest.mark.parametrize("text", ["L.M()", "(L + pi).M()", "in_rest_frame(L, L).Px", "Lc.E"])
def test_a_missing_energy_is_named(vectors, text):
    with pytest.raises(InputError, match=r"'L' is made of L_PX, L_PY, L_PZ alone, .* L_E or L_M"):
        lhcb(vectors, text, energy="ENERGIE", Lc="L + pi")


def test_the_collider_helicity_angle():
    """A decay with a known angle to the parent's flight, carried into the laboratory."""
    rng = np.random.default_rng(2)
    flight, decay = (v / np.linalg.norm(v, axis=0) for v in rng.normal(size=(2, 3, 300)))
    cosine, gamma = (flight * decay).sum(axis=0), rng.uniform(1.1, 5, 300)

    def boosted(p, mass):
        energy, along, push = np.hypot(p, mass), p * cosine, np.sqrt(gamma**2 - 1)
        momentum = p * decay + ((gamma - 1) * along + push * energy) * flight
        return np.vstack([momentum, gamma * energy + push * along]).T

    pair = {"recoil": boosted(0.86, 1.116), "pip": boosted(-0.86, 0.14)}
    assert_allclose(lhcb(pair, "cos(in_rest_frame(L, Lc).Angle(Lc))", Lc="L + pi"), cosine)
    assert_allclose(lhcb(pair, "in_rest_frame(L, Lc).CosTheta()", Lc="L + pi"), decay[2])


TRACK = {"pt": [3.0], "eta": [0.5], "phi": [1.0], "x": [0.1], "y": [0.2], "z": [7.0], "t": [9.0]}


@pytest.mark.parametrize(
    ("members", "text", "expected"),
    [
        ("pt eta phi x y z t", "trk.Pt()", 3),
        ("pt eta phi x y z", "(trk + trk).Pz()", 6 * np.sinh(0.5)),
        ("pt eta phi x y z t", "trk.Z() + trk.T()", 16),
        ("pt x y z", "trk.Pt()", 3),
        ("x y z t", "trk.Pt()", np.hypot(0.1, 0.2)),
    ],
)
def test_a_momentum_wins_over_a_position(members, text, expected):
    track = from_arrays({f"trk_{name}": TRACK[name] for name in members.split()})
    assert_allclose(track.read(numbers={"key": text})["key"], expected)


def test_a_photon_without_a_mass_is_told_how_to_get_one():
    columns = {f"g_{name}": TRACK[name] for name in ("pt", "eta", "phi")}
    with pytest.raises(InputError, match=r"PtEtaPhiM\(g_pt, g_eta, g_phi, 0\)"):
        from_arrays(columns).check({"key": "(g + g).M()"})
    photon = Dataset(MemorySource(columns), define={"g": "PtEtaPhiM(g_pt, g_eta, g_phi, 0)"})
    assert_allclose(photon.read(numbers={"key": "g.E()"})["key"], 3 * np.cosh(0.5))


@needs_root
def test_signs_of_angles_are_those_of_root(tmp_path):
    script = """
        result["phi"] = (-ROOT.TLorentzVector(0, 0, 8, 8)).Phi()
        result["vec_ops"] = ROOT.VecOps.DeltaPhi["double", "double"](0.25, 1.0)
    """
    root = in_root(script, tmp_path)
    beam = from_arrays({"b_px": [0.0], "b_py": [0.0], "b_pz": [8.0], "b_E": [8.0]})
    ours = beam.read(numbers={"phi": "(-b).Phi()", "vec_ops": "DeltaPhi(1.0, 0.25)"})
    assert {key: values[0] for key, values in ours.items()} == pytest.approx(root)
    with pytest.raises(InputError, match=r"Write 'DeltaPhi\(b, a\)'"):
        beam.check({"key": "ROOT::VecOps::DeltaPhi(0.25, 1.0)"})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("e", False),
        ("phi * e", False),
        ("np.abs(phi) / np.pi", True),
        ("np.abs(mass)", False),
        ("(phi > 0) == true", True),
        ("mu.DeltaPhi(phi)", False),
    ],
)
def test_a_formula_of_the_coordinates_has_the_constants_of_any_expression(text, expected):
    assert is_made_of(text, ["phi"], {}) is expected
