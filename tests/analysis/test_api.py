import dataclasses
import doctest
import inspect
import re
import shutil
import subprocess
import sys
from operator import attrgetter

import numpy as np
import pytest

import qfactor_cli
from qfactor_cli import InputError
from qfactor_cli.analysis import weighted
from qfactor_cli.config.load import load_config
from qfactor_cli.run.job import Job
from qfactor_cli.toy import generate
from tests.support import ROOT, VOIGTIAN, paper_config, qfactor, write_job


def parameters(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature([p for p in bare if p.name != "self"]))


def is_in_slice(kind):
    found = {name: value for name, value in vars(kind).items() if not name.startswith("_")}
    return {name: parameters(value) if callable(value) else None for name, value in found.items()}


def test_the_public_interface_is_pinned():
    """Users' scripts rely on all of this. Add to it, but change nothing."""
    assert dir(qfactor_cli) == [
        *("Estimate", "InputError", "Measurement", "QFactorError", "Result"),
        *("WeightedLikelihood", "Yields", "__version__", "compute", "load"),
    ]
    assert parameters(qfactor_cli.compute) == "(config, *, data=None, settings=(), workers=None)"
    assert parameters(qfactor_cli.load) == "(config, *, settings=())"
    assert is_in_slice(qfactor_cli.Result) == {
        "columns": None,
        "warnings": None,
        "read": "(expression)",
        "goodness_of_fit": None,
        "weights": "(*, weight=None, component=None)",
        "yields": "(*variables, bins=20, range=None, weight=None, select=None, component=None, "
        "relative_to=None, error=None, corrected=False, systematics=False)",
        "means": "(expressions, *variables, bins=20, range=None, weight=None, select=None, "
        "component=None, relative_to=None, error=None, systematics=False)",
        "likelihood": "(density, *variables, weight=None, select=None, component=None, "
        "normalise=False)",
    }
    assert is_in_slice(qfactor_cli.WeightedLikelihood) == {
        "errordef": None,
        "estimate": "(minuit, *, method=None, systematics=False)",
        "project": "(fit, variable, *, bins=20, range=None)",
    }
    assert {field.name for field in dataclasses.fields(qfactor_cli.Yields)} == {
        *("edges", "n_events", "values", "errors", "method", "fit_correlated"),
        *("fit_uncorrelated", "poisson", "paper_total", "replicas", "joins_rows"),
        *("quantity", "expressions", "p_values", "efficiency", "systematic_errors", "_covariance"),
    }
    names = [field.name for field in dataclasses.fields(qfactor_cli.Estimate)]
    assert names == [
        *("values", "errors", "covariance", "method"),
        *("simulation_errors", "systematic_errors", "shifts", "_is_uncorrected"),
    ]


def test_importing_the_package_or_the_commands_loads_no_numerical_library():
    code = "import sys, qfactor_cli.cli; print({'numpy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_arrays_files_and_the_stored_output_agree(run):
    results = [
        qfactor_cli.load(run.config),
        qfactor_cli.compute(run.config),
        qfactor_cli.compute(run.config, data=run.events, workers=1),
    ]
    for result in results:
        assert (len(result), result.columns) == (3000, tuple(run.output))
        for name, values in run.output.items():
            np.testing.assert_array_equal(result[name], values)
        np.testing.assert_array_equal(result.read("2 * extra"), 2 * run.events["extra"])
        np.testing.assert_array_equal(result.weights(), run.output["Q_weighted"])
        assert not result.weights(weight="background")[:30].any()


def test_the_backgrounds_replicas_use_the_counts_of_the_fits(run, monkeypatch):
    """A replica is count × Q, so it shows each count: 0 where it is 0, and never exceeded."""
    monkeypatch.setattr(weighted, "BLOCK_VALUES", 1000)
    result = qfactor_cli.load(run.config)
    each_row = {"bins": 3000, "range": (-0.5, 2999.5)}
    signal, rest = (result.yields("entry", **each_row, weight=w) for w in ("Q", "background"))
    assert not rest.replicas[:30].any()
    counts = (signal.replicas + rest.replicas)[30:] / run.events["w"][30:, None]
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-12)
    assert (counts.mean(), counts.var()) == pytest.approx((1, 1), abs=0.04)
    stored = run.output["Q_replicas"][30:]
    assert (stored <= counts + 1e-12).all()
    is_sure = run.output["Q"][30:] > 0.85
    assert np.mean(np.ceil(stored[is_sure]) == np.round(counts[is_sure])) > 0.97


def test_errors_scale_with_the_input_weights():
    """Also in empty bins, where the small-yield form counts in events."""
    events = generate(300, 300)
    plain, scaled = (
        qfactor_cli.compute(paper_config(input={"weight": w}), data=events).yields(
            "m3pi", bins=10, range=(0.6, 0.9)
        )
        for w in ("1", "0.01")
    )
    np.testing.assert_allclose(scaled.poisson, 0.01 * plain.poisson, rtol=1e-3)


def test_a_total_and_two_variables(run):
    result = qfactor_cli.load(run.config)
    total, grid = result.yields(), result.yields("phi", "extra", bins=[4, [0, 1, 50]])
    assert (total.values.shape, grid.replicas.shape) == ((), (4, 2, 12))
    assert grid.values.sum() == pytest.approx(total.values)
    np.testing.assert_allclose(grid.replicas.sum(axis=(0, 1)), total.replicas)


def test_a_file_that_changes_after_loading_is_not_mixed_in(run, tmp_path):
    folder = shutil.copytree(run.config.parent, tmp_path / "copy")
    result = qfactor_cli.load(folder / "config.yaml")
    qfactor("run", folder / "config.yaml", "--set", "neighbours.n_c=50")
    with pytest.raises(InputError, match="changed since it was opened"):
        result["sQ"]
    with pytest.raises(InputError, match="n_c is 100, but was 50"):
        qfactor_cli.load(folder / "config.yaml")
    assert "Q" in qfactor_cli.load(folder / "config.yaml", settings=["neighbours.n_c=50"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda result: result["q"], "Did you mean 'Q'"),
        (lambda result: result.weights(weight="signal"), "needs Q, sQ, sW or background"),
        (lambda result: result.yields("phi", bins=2.5), "whole number"),
        (lambda result: result.yields("phi", bins=[0, 1], range=(0, 1)), "both bin edges and"),
        (lambda result: result.yields("phi", "extra", range=(0, 1)), "two finite numbers"),
        (lambda result: result.yields("phi", "extra", bins=[0, 1, 2]), "3 items for 2"),
        (lambda result: result.yields(result["Q"]), "as text"),
        (lambda _: qfactor_cli.compute(paper_config()), "input.files: is missing"),
        (lambda _: qfactor_cli.compute(paper_config(), data=np.ones(3)), "needs a mapping"),
        (lambda _: qfactor_cli.compute(paper_config(), data={}, workers=0), "workers"),
    ],
)
def test_bad_input(run, call, words):
    with pytest.raises(InputError, match=words):
        call(qfactor_cli.load(run.config))


def test_a_result_lists_its_columns_and_prints_its_sums(run):
    result = qfactor_cli.load(run.config)
    assert list(result) == list(run.output)
    assert repr(result).startswith("Result: 3,000 rows, of which 2,970 have weights\n")
    assert f"ΣsQ = {run.output['sQ'].sum():,.1f}\n" in repr(result)
    assert "Warning: A needed value is missing in 10 of the rows" in repr(result)


def test_printed_yields_follow_the_bins_and_are_cut_short(run):
    grid = qfactor_cli.load(run.config).yields("phi", "extra", bins=[[-4, 0, 4], np.arange(21)])
    lines = repr(grid).splitlines()
    assert "12 bootstrap replicas" in lines[0]
    assert re.fullmatch(rf"  0 to 4 × 1 to 2 +{grid.n_events[1, 1]} .*", lines[2 + 21])
    assert lines[2 + 24 :] == ["  and 16 more bins"]


def test_loading_repeats_a_failed_test_of_the_model(tmp_path, caplog):
    config = write_job(tmp_path, generate(1500, 1500), signal=VOIGTIAN | {"mean": 0.79})
    Job(load_config(config), workers=1).run()
    caplog.clear()
    result = qfactor_cli.load(config)
    assert caplog.messages == [result.goodness_of_fit["message"]]
    assert "The model fails its test" in repr(result)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A folder in which `qfactor run configs/omega.yaml` has run."""
    folder = tmp_path_factory.mktemp("clone")
    for name in ("configs", "sample_data"):
        shutil.copytree(ROOT / name, folder / name)
    Job(load_config(folder / "configs/omega.yaml"), workers=1).run()
    return folder


def run_examples(name, names):
    """Those in the docstring of a public name. Returns the names that they leave behind."""
    text = inspect.getdoc(attrgetter(name)(qfactor_cli))
    test = doctest.DocTestParser().get_doctest(text, dict(names), name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    failed, attempted = runner.run(test, clear_globs=False)
    assert attempted, f"{name} has no example"
    assert not failed
    return test.globs


@pytest.fixture(scope="module")
def toy():
    return run_examples("compute", {})


@pytest.mark.parametrize(
    "name",
    [
        *(name for name in qfactor_cli.__all__ if name != "__version__"),
        *(f"Result.{name}" for name in is_in_slice(qfactor_cli.Result)),
        "WeightedLikelihood.estimate",
        "WeightedLikelihood.project",
        "Measurement.covariance",
        "Measurement.table",
    ],
)
def test_everything_public_is_documented_with_an_example_that_runs(name, toy, clone, monkeypatch):
    monkeypatch.chdir(clone)
    run_examples(name, toy)
    public = attrgetter(name)(qfactor_cli)
    if inspect.isfunction(public) or dataclasses.is_dataclass(public):
        texts = map(inspect.getdoc, getattr(public, "__mro__", [public])[::-1])
        described = re.findall(r"^\*?(\w+) : ", "\n".join(texts), re.MULTILINE)
        names = inspect.signature(public).parameters
        assert described == [p for p in names if p != "self" and not p.startswith("_")]


def test_the_examples_in_the_docs_run(clone, monkeypatch):
    monkeypatch.chdir(clone)
    names = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python-api.md").read_text(), re.S
    ):
        exec(block, names)
    assert names["fit"].values["rho00"] == pytest.approx(0.65, abs=3 * names["fit"].errors["rho00"])
    assert 0 < names["fit"].systematic_errors["rho00"] < names["fit"].errors["rho00"]
