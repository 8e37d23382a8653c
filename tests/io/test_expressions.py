import itertools
import math
import random

import awkward as ak
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli.errors import InputError
from qfactor_cli.expressions import Expression, contains
from qfactor_cli.expressions.arrays import Flat
from qfactor_cli.io.dataset import from_arrays

NAN = math.nan
X = np.array([0.5, -2.0, 3.0])
DATA = from_arrays(
    {
        "x": X,
        "gap": np.ma.array([1.0, 2.0, 0.0], mask=[True, False, False]),
        "n": np.array([0, 1, 2], np.uint8),
        "best": [-1, 0, 1],
        "event": np.array([2**53, 2**53 + 1, 7]),
        "bits": np.array([2**63 + 4, 2**63 + 1, 4], np.uint64),
        "kind": ["EB", "EE", None],
        "pt": [[], [7.0], [3.0, 9.0]],
        "grid": np.arange(12).reshape(3, 2, 2),
        "kin": np.array([(1.0,), (2.0,), (3.0,)], [("mass", "f8")]),
        "mu": ak.Array([[], [{"q": 1}], [{"q": -1}, {"q": 1}]]),
        "p": np.array([(0, 3, 4, 13)] * 3, [(c, "f8") for c in ("px", "py", "pz", "E")]),
        "phi (rad)": [1, 2, 3],
        "x+n": [9, 9, 9],
    }
)


def value(text, data=DATA):
    return data.read(numbers={"the.key": text})["the.key"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2*x^-2 + 1", 2 * X**-2 + 1),
        ("2**3**2", 512),
        ("n/2", [0, 0.5, 1]),
        ("n - 1", [-1, 0, 1]),
        ("TMath::Abs(x) + np.abs(x) + fabs(x)", 3 * abs(X)),
        ("TMath::ATan2(x, 2) * TMath::RadToDeg()", np.degrees(np.arctan2(X, 2))),
        ("TMath::Sign(2, x) * sign(x)", 2),
        ("2*pi", 2 * math.pi),
        ("x > 0 && !(n == 2)", [1, 0, 0]),
        ("(x > 0) & ~(n == 2)", [1, 0, 0]),
        ("not x > 0 or n == 2 and true", [0, 1, 1]),
        ("0 < x < 1", [1, 0, 0]),
        ("(x > 0) + (x > 1)", [1, 0, 2]),
        ("-(x > 0)", [-1, 0, -1]),
        ("x > 0 ? 1 : n", 1),
        ("event == 9007199254740993", [0, 1, 0]),
        ("(event + 2) % 2", [0, 1, 1]),
        ("double(event) * event", [2.0**106, 2.0**106, 49]),
        ("(bits + 1) % 2", [1, 0, 1]),
        ("bits % 2**32", [4, 1, 4]),
        ("event == 2^53 + 1", [0, 1, 0]),
        ("(bits & (1 << 63)) > 0", [1, 1, 0]),
        ("int(bits) % 2 + floor(event) % 2", [0, 2, 1]),
        ("1 << best", [NAN, 1, 2]),
        ("(2 * best) % 2", 0),
        ("best % 2 == 0", [0, 1, 0]),
        ("0 != best % 3", [1, 0, 1]),
        ("0 < n^(1/2) < 1.2", [0, 1, 0]),
        ("6 * 10**19", 6e19),
        ("int(event / 1)", [NAN, NAN, 7]),
        ("where(n > 0, int(3e38 * (n == 0)), 5)", [5, 0, 0]),
        ("np.mod(best, 10)", [9, 0, 1]),
        ("fmod(best, 10)", [-1, 0, 1]),
        ("x % (2*pi)", X % (2 * np.pi)),
        ("np.mod(x, 1.5) + 10 * fmod(x, 1.5)", np.mod(X, 1.5) + 10 * np.fmod(X, 1.5)),
        ("0 < x^2 < 5", [1, 1, 0]),
        ("2**(x > 0)", [2, 1, 2]),
        ("np.isinf(1 / n)", [1, 0, 0]),
        ("int(-1.5 / n)", [NAN, -1, 0]),
        ("np.logical_and(x > 0, n)", np.logical_and(X > 0, [0, 1, 2])),
        ("np.logical_or(x > 0, gap)", [1, 1, 1]),
        ("np.logical_xor(x > 0, n)", np.logical_xor(X > 0, [0, 1, 2])),
        ("np.logical_not(n) + 2 * bool(x)", [3, 2, 2]),
        ("float(n) / 2", [0, 0.5, 1]),
        ("0.1f", float(np.float32(0.1))),
        ("1.f + 1u + (1ULL << 2) + 0x1f + 0x1Fu + 2L", 70),
        ("pt[:, 0] + pt[:,-1]", [NAN, 14, 12]),
        ("grid[:, 1, 0]", [2, 6, 10]),
        ("n in (0, 2)", [1, 0, 1]),
        ("x > 0 and n + 1 not in [1, 2,]", [0, 0, 1]),
        ("not best in (-1,)", [0, 1, 1]),
        ("kind in ('EE', 'x')", [0, 1, NAN]),
        ("bits % 2", [0, 1, 0]),
        ("(bits & 0x4) != 0", [1, 0, 1]),
        ("kind == 'EB'", [1, 0, NAN]),
        ('"EB" != kind', [0, 1, NAN]),
        ("x+n", 9),
        ("x + n", [0.5, -1, 5]),
        ("phi (rad)", [1, 2, 3]),
        ("2*`phi (rad)`", [2, 4, 6]),
        ("kin.mass", [1, 2, 3]),
        ("pt[0]", [NAN, 7, 3]),
        ("pt[-1]", [NAN, 7, 9]),
        ("pt[best]", [NAN, 7, 9]),
        ("pt[best - 1]", [NAN, NAN, 3]),
        ("len(pt) + pt.size() + Length$(mu.q)", [0, 3, 6]),
        ("Sum$(pt) + sum(mu.q)", [0, 8, 12]),
        ("Max$(pt) - np.min(pt)", [NAN, 0, 6]),
        ("pt[ArgMin(abs(pt - 8))]", [NAN, 7, 9]),
        ("sum(pt > 2 * x && mu.q in (1, 2))", [0, 1, 1]),
        ("(pt * n)[-1]", [NAN, 7, 18]),
        ("sum(grid[1])", [5, 13, 21]),
        ("grid[1][0]", [2, 6, 10]),
        ("mu[1].q + mu.q[0]", [NAN, NAN, 0]),
        ("p.M()", 12),
        ("(p + 2*p).mass", 36),
        ("p.Dot(-p)", -144),
        ("p.Vect().Mag()", 5),
        ("gap > 1", [NAN, 1, 0]),
        ("!gap", [NAN, 0, 1]),
        ("gap^0", [NAN, 1, 1]),
        ("max(gap, 1)", [NAN, 2, 1]),
        ("n // n", [NAN, 1, 1]),
        ("sqrt(x) > 0", [1, NAN, 1]),
        ("isnan(gap)", [1, 0, 0]),
        ("n > 1 && pt[1] > 5", [0, 0, 1]),
        ("n < 1 || pt[1] > 5", [1, NAN, 1]),
        ("where(n > 0, pt[0], -1)", [-1, 7, 3]),
        ("where(gap, 1, 2)", [NAN, 1, 2]),
        (" || ".join(f"n == {i}" for i in range(2, 1000)), [0, 0, 1]),
    ],
    ids=lambda text: str(text)[:30],
)
def test_values(text, expected):
    assert_allclose(value(text), np.broadcast_to(expected, 3), rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kindd", "Did you mean 'kind'"),
        ("mass", "Did you mean 'kin.mass'"),
        ("kin", "as in 'kin.mass'"),
        ("pt > 1", r"as in 'pt\[0\]'"),
        ("x[0]", "too many indices"),
        ("pt[x]", "whole numbers"),
        ("p", r"'p.M\(\)'"),
        ("p.Mag()", "mass in ROOT"),
        ("x.M()", "needs a vector"),
        ("kind", "holds text"),
        ("kind == 1", "holds text"),
        ("n == '1'", "Remove the quotes"),
        ("x > 1 & n < 2", "Add brackets"),
        ("bits & 4 == 4", "Add brackets"),
        ("x == n == 1", "Add brackets"),
        ("x^2^3", "Add brackets"),
        ("event * event", r"64 bits cannot hold.*double\(x\)"),
        ("bits << 1", "64 bits cannot hold"),
        ("bits % 1e3", "loses its last digits"),
        ("best % 10", r"-1 % 10, which is 9 in NumPy but -1 in ROOT.*'mod\(a, b\)'.*'fmod"),
        ("n % -2", "1 % -2, which is -1 in NumPy but 1 in ROOT"),
        ("int(x) % 3", "-2 % 3"),
        ("(x > 0) ^ (n > 0)", r"write '\(a > 0\) != \(b > 0\)'"),
        ("n ^ !x", "one but not both"),
        ("x > 0 ^ n > 0", "one but not both"),
        ("x > -1 ^ n + 1 > 0", "one but not both"),
        ("!n in (1, 2)", "Add brackets"),
        ("x < n in (1, 2)", "Add brackets"),
        ("n in (1, 2) & x", "Add brackets"),
        ("n in ()", "is empty"),
        ("n in pt", "a list such as"),
        ("kind in (1, 2)", "holds text"),
        ("np.isin(n, [1, 2])", r"write 'x in \(1, 2\)'"),
        ("grid[1, 0]", "expected '\\]'"),
        ("Sum$(x)", "'x' holds no lists. Nothing is computed across rows"),
        ("max(grid)", r"lists of lists.*'grid\[0\]'"),
        ("max(pt + grid[0])", "'pt' and 'grid.0.' differ in length"),
        ("np.any(pt > 1)", r"sum\(x > 1\) > 0"),
        ("Alt$(pt[1], 0)", r"where\(isnan"),
        ("Entry$ % 2", "not numbered"),
        ("~n", "other than 0 and 1"),
        ("x = 1", "write '=='"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("atan2(x)", "takes 2"),
        ("(x", r"where '\)' should follow"),
        ("2 * `phi (rad)` * x x", "expected an operator"),
        ("", "it ends"),
        ("__import__('os')", "not a known function"),
        ("x.__class__", "no column"),
        ("np.load('a')", "not a known function"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("-" * 200 + "x", "nested"),
        ("x" + "[0]" * 200, "nested"),
        ("x" + "+x" * 3000, "more than 5,000"),
        ("x" * 60_000, "more than 50,000"),
        ("p[" * 20 + "0" + "].M()" * 20, "steps"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals_name_the_key_and_the_fix(text, message):
    with pytest.raises(InputError, match=f"^the.key: .*{message}"):
        value(text)


def test_labels_are_exact_and_masked():
    labels = DATA.read(labels={name: name for name in ("event", "bits", "kind", "gap", "n > 0")})
    assert labels["event"].tolist() == [2**53, 2**53 + 1, 7]
    assert len(set(labels["bits"].tolist())) == 3
    assert labels["kind"].tolist() == ["EB", "EE", None]
    assert labels["gap"].tolist() == [None, 2, 0]
    assert [each.dtype.kind for each in labels.values()] == ["i", "i", "U", "f", "i"]


def test_names_in():
    found = Expression("sqrt(kin.mass) * pt[n] > pi * p.Pt()", DATA.columns()).names
    assert found == {"kin.mass", "pt", "n", "p.px", "p.py", "p.pz", "p.E"}


def test_contains():
    assert contains("abs((a+b).M() - 3.1) < 0.1", "(a + b).M()")
    assert contains("`m (GeV)` > 1", "m (GeV)")
    assert not contains("(a + b).Pt()", "(a + b).M()")
    assert not contains("mass_error < 1", "mass")


def test_arrays_of_different_lengths_are_refused():
    with pytest.raises(InputError, match="'a' has 2, 'b' has 1"):
        from_arrays({"a": [1, 2], "b": [1]})


def test_pair_mass_and_distance_match_the_collider_formulas():
    rng = np.random.default_rng(1)
    pt, eta, phi = rng.uniform([[[1]], [[-2]], [[-3]]], [[[50]], [[2]], [[3]]], (3, 2, 100))
    columns = {"mu_pt": pt.T, "mu_eta": eta.T, "mu_phi": phi.T, "mu_mass": 0 * pt.T}
    data = from_arrays(columns)
    mass = np.sqrt(2 * pt[0] * pt[1] * (np.cosh(eta[0] - eta[1]) - np.cos(phi[0] - phi[1])))
    turn = np.angle(np.exp(1j * (phi[0] - phi[1])))
    by_hand = "PtEtaPhiM(mu_pt[1], mu_eta[1], mu_phi[1], 0)"
    assert_allclose(value(f"(mu[0] + {by_hand}).M()", data), mass, rtol=1e-9)
    assert_allclose(value("mu[0].DeltaR(mu[1])", data), np.hypot(eta[0] - eta[1], turn))
    assert_allclose(value("mu[0].Rapidity()", data), eta[0])


def test_random_arithmetic_matches_python():
    rng = random.Random(2)

    def formula(depth):
        if depth == 0 or rng.random() < 0.2:
            return rng.choice(["a", "b", "-a", "b**2", "-a**2", "abs(b)"])
        text = f" {rng.choice(['+', '-', '*', '/', '%', '//'])} ".join(
            formula(depth - 1) for _ in range(2)
        )
        return f"({text})" if rng.random() < 0.4 else text

    columns = dict(zip("ab", np.random.default_rng(2).normal(size=(2, 20)), strict=True))
    data = from_arrays(columns)
    for text in (formula(4) for _ in range(300)):
        with np.errstate(all="ignore"):
            assert_array_equal(value(text, data), eval(text, {}, columns), text)


EDGES = [0, 1, 3, 63, 64, 2**53 + 1, 2**62, 2**63 - 1]
SIGNED = np.array([*EDGES, -1, -7, -(2**53) - 1, 1 - 2**63, -(2**63)])
UNSIGNED = np.array([*EDGES, 2**63, 2**63 + 1, 2**64 - 1], np.uint64)
IN_PYTHON = {
    **{f"a {sign} b": f"a {sign} b" for sign in ("+", "-", "*", "//", "&", "|", "<", "==")},
    **{text: text for text in ("-a", "abs(a)", "min(a, b)", "max(a, b)", "round(a)")},
    "a << b": "a << min(b, 99)",
    "a >> b": "a >> min(b, 99)",
    "mod(a, b)": "a % b",
    "fmod(a, b)": "abs(a) % abs(b) * (-1 if a < 0 else 1)",
    "clip(a, 1, b)": "min(max(a, 1), b)",
    "a > 3 ? a : b": "a if a > 3 else b",
}


@pytest.mark.parametrize("text", IN_PYTHON)
def test_integers_are_exact_or_refused_whatever_rows_they_are_read_with(text):
    def in_python(a, b):
        try:
            return int(eval(IN_PYTHON[text]))
        except (ZeroDivisionError, ValueError):
            return None

    expression, rng = Expression(text, ["a", "b"]), np.random.default_rng(4)
    for first, second in itertools.product([SIGNED, UNSIGNED], repeat=2):
        for a, b, extra in itertools.product(first, second, [0, 1, 2]):
            a, b = np.append(a, rng.choice(first, extra)), np.append(b, rng.choice(second, extra))
            expected = list(map(in_python, a.tolist(), b.tolist()))
            known = [each for each in expected if each is not None]
            columns = {"a": Flat(a), "b": Flat(b)}
            if any(all(low <= each < low + 2**64 for each in known) for low in (0, -(2**63))):
                result = expression(columns, len(a))
                assert np.ma.array(result.data, mask=result.missing).tolist() == expected, (a, b)
            else:
                with pytest.raises(InputError, match="64 bits cannot hold"):
                    expression(columns, len(a))


def test_a_hash_selects_what_numpy_selects():
    h = np.random.default_rng(1).integers(0, 2**64 - 1, 2000, np.uint64)
    for text in ("(h + 1) % 2 == 0", "h % 2**32 % 3 == 0", "(h >> 7) // 5 % 2"):
        assert_array_equal(value(text, from_arrays({"h": h})), eval(text))


def test_fuzzed_text_gives_numbers_or_a_message():
    rng = random.Random(3)
    operands = [
        *DATA.columns(),
        "p",
        "mu",
        "0",
        "-1",
        "1e999",
        "9" * 30,
        "0xFFFFFFFFFFFFFFFF",
        "''",
    ]
    forms = [f"# {sign} #" for sign in "+ - * / // % ^ << >> & | && || == <".split()]  # noqa: SIM905
    forms += ["(#)", "#[#]", "#.M()", "#.pt", "#.Dot(#)", "len(#)", "-#", "~#", "# ? # : #", "#(#)"]
    forms += ["min(#, #)", "abs(#)", "clip(#, #, #)", "#.at(#)", "TVector3(#, #, #)", "isnan(#)"]
    forms += ["# in (#, #)", "#[:, #]", "mod(#, #)", "fmod(#, #)", "int(#)", "logical_xor(#, #)"]
    forms += ["sum(#)", "argmax(#)", "max(#)", "in_rest_frame(#, #).E", "#.Boost(#, #, #).M()"]
    accepted = 0
    for _ in range(6000):
        text = "#"
        for _ in range(rng.randrange(4)):
            text = text.replace("#", rng.choice(forms), 1)
        while "#" in text:
            text = text.replace("#", rng.choice(operands), 1)
        if rng.random() < 0.2:
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice("()[]`'\\\0\n.,:$²é") + text[at + 1 :]
        try:
            result = DATA.read(labels={"label": text}) | DATA.read(numbers={"number": text})
        except InputError:
            continue
        accepted += 1
        assert result["label"].shape == result["number"].shape == (3,), text
    assert accepted > 1000
