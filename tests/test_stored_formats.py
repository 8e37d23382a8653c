"""Outputs and configs stored by earlier releases. Never regenerate these files; add a folder.

tests/data/store-format makes one.
"""

import csv
import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

import qfactor_cli
from qfactor_cli.version import FORMAT_VERSION
from tests.commands.support import command, refused
from tests.support import ROOT

VERSIONS = range(1, FORMAT_VERSION + 1)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("suffix", ["root", "parquet", "arrow", "csv"])
def test_a_stored_output_opens_whole(version, suffix):
    folder = ROOT / "tests" / "data" / f"format-{version}"
    stored = qfactor_cli.load(folder / "config.yaml", settings=[f"output.file={folder}/q.{suffix}"])
    fresh = qfactor_cli.compute(folder / "config.yaml")
    assert len(stored.columns) == 14
    table = pq.read_table(folder / "q.parquet")
    for name in stored.columns:
        written = table["Weight" if name == "Q" else f"qf_{name}"].to_pylist()
        np.testing.assert_array_equal(stored[name], written, err_msg=name)
    # Since version 1, sQ has become insensitive to the parameters that float, as σ does here.
    for name in set(stored.columns) - ({"sQ"} if version == 1 else set()):
        np.testing.assert_allclose(stored[name], fresh[name], rtol=1e-3, atol=1e-3, err_msg=name)
    assert stored.yields().errors == pytest.approx(fresh.yields().errors, rel=1e-3)


@pytest.mark.parametrize("version", VERSIONS)
def test_sw_is_computed_for_an_output_that_lacks_it(version):
    folder = ROOT / "tests" / "data" / f"format-{version}"
    stored = qfactor_cli.load(folder / "config.yaml", settings=[f"output.file={folder}/q.parquet"])
    fresh = qfactor_cli.compute(folder / "config.yaml")
    np.testing.assert_allclose(stored.weights(weight="sW"), fresh.weights(weight="sW"), atol=1e-9)
    assert stored.yields(weight="sW").errors == pytest.approx(fresh.yields(weight="sW").errors)
    with pytest.raises(qfactor_cli.InputError, match="run again"):
        stored["sW"]


def test_the_biased_sq_of_format_1_is_read_as_stored_and_warned_of(caplog):
    folder = ROOT / "tests" / "data" / "format-1"
    stored = qfactor_cli.load(folder / "config.yaml", settings=[f"output.file={folder}/q.parquet"])
    np.testing.assert_array_equal(stored["sQ"], pq.read_table(folder / "q.parquet")["qf_sQ"])
    assert stored.goodness_of_fit is None
    stored.yields(weight="sQ")
    assert "sQ was biased" in caplog.text


@pytest.fixture(params=VERSIONS)
def folder(request, tmp_path):
    """A copy, so that the files also have other names and times than they had in the run."""
    stored = ROOT / "tests" / "data" / f"format-{request.param}"
    return shutil.copytree(stored, tmp_path / "copy", copy_function=shutil.copyfile)


@pytest.mark.parametrize("name", ["config.yaml", "stem.yaml"])
def test_the_commands_take_a_stored_output(folder, name):
    config = folder / name
    total = qfactor_cli.load(config).weights().sum()
    rows = csv.DictReader(command("hist", config, "phi", "--bins", 3).stdout.splitlines())
    assert sum(float(row["yield"]) for row in rows) == pytest.approx(total)
    command("report", config, "--html", folder / "report.html")
    assert "<html" in (folder / "report.html").read_text()
    assert "matches this config" in command("check", config).output
    assert json.loads(command("status", config, "--json").stdout)["state"] == "complete"


def test_a_stored_set_is_read_in_the_order_of_its_inputs(folder):
    parts = [pq.read_table(folder / "weights" / f"{stem}.parquet")["Q"] for stem in "abc"]
    loaded = qfactor_cli.load(folder / "stem.yaml")
    np.testing.assert_array_equal(loaded["Q"], np.concatenate(parts))
    assert "widens the template's peak" in loaded.warnings[0]


def rewrite(path):
    pq.write_table(pq.read_table(path), path, compression="none")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda at: rewrite(at / "runs/period=1/b.parquet"), "b.parquet' has other contents"),
        (lambda at: (at / "runs/period=2/c.parquet").unlink(), "is 2 file(s) with 80 rows"),
        (lambda at: (at / "runs/period=2").rename(at / "runs/period=3"), "give it other columns"),
        (lambda at: rewrite(at / "mc.parquet"), "The template of signal has changed"),
        (lambda at: (at / "shape.py").write_text("line = abs"), "function of background has"),
        (lambda at: shutil.copy(at / "weights/a.parquet", at / "weights/c.parquet"), "holds the"),
    ],
)
def test_a_stored_set_notices_a_change(folder, change, words):
    change(folder)
    assert words in refused("hist", folder / "stem.yaml", "phi")
