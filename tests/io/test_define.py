import cProfile
import pstats

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli import compute, toy
from qfactor_cli.analysis.scales import Labels
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.expressions import contains, functions
from qfactor_cli.io.dataset import Dataset, open_input
from qfactor_cli.io.memory import MemorySource
from qfactor_cli.provenance.identity import settings_of
from tests.support import paper_config

COLUMNS = {
    "x": [1.0, 2.0],
    "kin.m": [3.0, 4.0],
    "phi [rad]": [0.5, 0.25],
    **{f"mu_{name}": [[0.0, 3.0], [4.0]] for name in ("px", "py")},
    "mu_pz": [[0.0, 0.0], [7.0]],
    "mu_E": [[1.0, 5.0], [9.0]],
}


def dataset(**define):
    return open_input(load_config(paper_config(define=define)), COLUMNS)


def value(text, beside=None, **define):
    return dataset(**define).read(numbers={"key": text}, beside=beside)["key"]


def test_names_stand_for_numbers_vectors_and_lists_in_any_order():
    assert_array_equal(value("b + 1", b="2 * a", a="x + kin.m"), [9, 13])
    assert_array_equal(value("phi * two", phi="phi [rad]", two=2), [1, 0.5])
    assert_array_equal(value("sum", sum="sum(mu_E)"), [6, 9])
    assert_array_equal(value("pair.E + pair.Vect().Z()", pair="mu[0] + mu[-1]"), [6, 32])
    built = {"all": "PxPyPzE(mu_px, mu_py, 0, mu_E)", "hardest": "all[argmax(all.Pt())]"}
    assert_allclose(value("hardest.M2() + len(all) + all.E[0]", **built), [7 + 2 + 1, 49 + 1 + 9])


def test_a_name_is_computed_once_for_all_expressions(monkeypatch):
    calls = []

    def counted(argument):
        calls.append(len(argument))
        return argument

    monkeypatch.setitem(functions.FUNCTIONS, ("sqrt", 1), counted)
    doubling = {"a0": "sqrt(x)"} | {f"a{i + 1}": f"a{i} + a{i}" for i in range(900)}
    result = dataset(**doubling).read(numbers={"first": "a900", "second": "a0 * a1"})
    assert_array_equal(result["first"], [2.0**900, 2.0**901])
    assert_array_equal(result["second"], [2, 8])
    assert sum(calls) == 2
    assert contains("a900", "sqrt(x)", doubling)


def test_the_steps_of_all_names_count_towards_the_limit():
    long = {f"a{i}": "+".join(["x"] * 2000) for i in range(6)}
    assert_array_equal(value("a0", **long), [2000, 4000])
    with pytest.raises(InputError, match="10,000 steps"):
        value("+".join(long), **long)


@pytest.mark.parametrize(
    ("define", "message"),
    [
        ({"a": "a + 1"}, "a: it is circular"),
        ({"a": "b.M()", "b": "mu[c]", "c": "a"}, "a: it is circular, as it needs b, c, a in turn"),
        ({"x": "1"}, "x: it would hide the column 'x'"),
        ({"kin": "1"}, "kin: it would hide the column 'kin.m'"),
        ({"mu": "1"}, "mu: it would hide the vector that mu_px"),
        ({"pi": "mu[0]"}, "pi: it would hide the constant"),
        ({"a b": "1"}, "a b: this cannot be a name"),
        ({"a": "x +"}, "a: it ends where"),
    ],
)
def test_faulty_definitions_are_refused_even_if_unused(define, message):
    with pytest.raises(InputError, match=rf"^define\.{message}"):
        dataset(**define)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("typo", r"define\.typo: there is no column 'xx'"),
        ("firsst.M()", "Did you mean 'first'"),
        ("first", r"as in 'first\.M\(\)'"),
        ("mu.M()", r"'mu' holds a list.*'mu\[0\]'"),
        ("sum(mu)", r"meets vectors.*'sum\(mu\.Pt\(\)\)'"),
        ("(first + x).M()", "needs a vector, but 'x' is a plain value"),
        ("wrong.Phi()", r"define\.wrong: 'recoil' in helicity.* but 'x' is a plain value"),
        ("in_rest_frame(first, first.Vect()).E", "'parent' .* four-vector, but .* three-vector"),
        ("helicity(first, first).Phi()", r"write 'helicity\(v, parent, recoil, beam\)'"),
        ("first.Cross(first).Z()", "takes three-vectors"),
        ("first.Boost(first).E", "takes a velocity"),
        ("first.mag2", "mass in ROOT"),
    ],
)
def test_a_wrong_kind_is_named_before_any_row_is_read(text, message):
    data = dataset(typo="xx", first="mu[0]", wrong="helicity(first, first, x, first)")
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        data.check({"key": text})


def test_only_the_names_in_use_are_bound():
    data = Dataset(MemorySource({"m": [1.0]}), define={"twice": "2 * m", "other": "absent.M()"})
    assert data.read(numbers={"key": "twice"})["key"] == 2


def test_definitions_see_the_arrays_beside():
    assert_array_equal(value("w", {"Q": np.array([0.5, 0.25])}, w="Q * x"), 0.5)


def test_contains_sees_through_names():
    define = {"omega": "a + b", "m": "omega.M()", "far": "abs(m - 1)", "abs": "3", "p": "p [GeV]"}
    assert contains("far < 2", "(a + b).M()", define)
    assert contains("(a + b).M() > 1", "m", define)
    assert contains("2 * p", "p [GeV]", define)
    assert not contains("omega.Pt()", "m", define)
    assert not contains("far", "abs", define)
    assert not contains("far < 2", "m")


@pytest.mark.parametrize("seed", range(4))
def test_reductions_match_python(seed):
    rng = np.random.default_rng(seed)
    choices = [*range(-2, 3), None] if seed % 2 else [*rng.normal(size=5), np.nan, np.inf]
    rows = [[choices[i] for i in rng.integers(0, len(choices), n)] for n in rng.integers(0, 5, 200)]
    rows[7] = None
    in_python = {
        "sum(x)": sum,
        "sum(x > 0)": lambda row: sum(item > 0 for item in row),
        "min(x)": min,
        "Max$(-x)": lambda row: -min(row),
        "argmin(x)": lambda row: row.index(min(row)),
        "x[ArgMax(abs(x))]": lambda row: max(row, key=abs),
    }
    found = Dataset(MemorySource({"x": rows})).read(numbers={text: text for text in in_python})
    for text, function in in_python.items():
        expected = [
            np.nan
            if row is None
            or any(item is None or np.isnan(item) for item in row)
            or not (row or text.startswith("sum"))
            else function(row)
            for row in rows
        ]
        assert_allclose(found[text], expected, atol=1e-14, err_msg=text)


def test_sums_of_integers_are_exact_or_refused():
    data = Dataset(MemorySource({"n": [[2**62, 2**62, 1], [2**53, 1]], "big": [[2**62] * 4, []]}))
    assert data.read(labels={"key": "sum(n) % 10"})["key"].tolist() == [9, 3]
    with pytest.raises(InputError, match="64 bits cannot hold"):
        data.read(numbers={"key": "sum(big)"})


@pytest.mark.parametrize("column", ["m", "mass", "masses[0]"])
def test_the_ends_of_the_range_survive_float32(tmp_path, column):
    low, high = np.float32([5.1, 5.4])
    assert float(low) < 5.1
    assert float(high) > 5.4
    stored = np.array([np.nextafter(low, 0), low, 5.25, high, np.nextafter(high, 9)], np.float32)
    files = [tmp_path / "narrow.parquet", tmp_path / "wide.parquet"]
    for file, m in zip(files, (stored, stored.astype(float)), strict=True):
        pq.write_table(pa.table({"m": m, "masses": list(m[:, None])}), file)
    reference = {"column": column, "range": [5.1, 5.4]}
    config = paper_config(input={"files": files}, reference=reference, define={"mass": "m"})
    found = open_input(load_config(config)).read(numbers={"m": column, "cut": f"{column} >= 5.1"})
    assert found["m"].tolist() == [
        float(stored[0]),
        5.1,
        5.25,
        5.4,
        *stored[[4, *range(5)]].tolist(),
    ]
    assert found["cut"].tolist() == [0, 0, 1, 1, 1] * 2


def test_rounded_masses_at_both_ends_are_fitted():
    events = toy.generate(300, 300)
    events["m3pi"] = events["m3pi"].round(2).astype(np.float32)
    inside = np.isin(events["m3pi"], np.float32(np.arange(70, 86) / 100))
    result = compute(paper_config(reference={"column": "m3pi", "range": [0.7, 0.85]}), data=events)
    assert_array_equal(result["fit_status"] != 4, inside)
    assert {0.7, 0.85} <= {*result.read("m3pi")}


def test_ten_times_the_names_cost_at_most_twelve_times_the_work():
    events = toy.generate(100, 100)

    def calls(count):
        """Count the function calls, which unlike the time do not depend on the machine's load."""
        define = {"a0": "cos_theta"} | {f"a{i + 1}": f"a{i} + {count}" for i in range(count)}
        config = paper_config(define=define, neighbours={"n_c": 50, "coordinates": f"a{count}"})
        with cProfile.Profile() as profile:
            compute(config, data=events, workers=1).yields(f"a{count} + 1", bins=2)
            loaded = load_config(config)
            assert Labels(loaded)(f"a{count - 1} + {count}") == f"a{count}"
            assert len(settings_of(loaded.resolved())) > count
        return pstats.Stats(profile).total_calls

    calls(2)
    base = calls(1)
    assert calls(700) - base < 12 * (calls(70) - base)
