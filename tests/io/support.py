"""What the tests of reading and writing share."""

import importlib.util
import json
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import uproot

from qfactor_cli.io.dataset import Dataset
from qfactor_cli.messages import collecting
from qfactor_cli.output.output import OutputWriter

FORMS = Path(__file__).parents[1] / "data" / "root-forms"
PLAIN = FORMS / "plain.root"
FORMATS = ["root", "parquet", "arrow", "csv"]
COLUMNS = np.dtype([("Q", "f8"), ("sQ", "f8"), ("fit_status", "i4"), ("Q_replicas", "f8", (3,))])
PROVENANCE = {"program": "qfactor", "version": "0.1.0", "format_version": 1, "config": {"μ": "\n"}}

ROOT_PRELUDE = """
import json, ROOT
result = {}

def drawn(tree, formula):
    count = tree.Draw(formula, "", "goff")
    return [tree.GetV1()[i] for i in range(count)]
"""

needs_root = pytest.mark.skipif(not importlib.util.find_spec("ROOT"), reason="ROOT is absent")


@contextmanager
def heard_by(warn):
    with collecting() as warnings:
        yield
    for message in warnings:
        warn(message)


def read(files, *expressions, warn=lambda _: None, **options):
    files = files if isinstance(files, list) else [files]
    with heard_by(warn), Dataset([str(file) for file in files], **options) as dataset:
        keys = {f"key{i}": text for i, text in enumerate(expressions)}
        values = list(dataset.read(numbers=keys).values())
    return values[0] if len(values) == 1 else values


def arrays(path, tree="events"):
    with uproot.open(path, handler=uproot.MemmapSource) as file:
        return file[tree].arrays(library="np")


def write_tree(path, columns, tree="events", **options):
    with uproot.recreate(path, **options) as file:
        file.mktree(tree, columns)
    return path


def fitted(start, stop):
    """Stands in for the fits: values that tell which row they belong to."""
    row = np.arange(start, stop)
    result = np.zeros(len(row), COLUMNS)
    result["Q"] = 1 / (row + 3)
    result["sQ"] = row % 2
    result["fit_status"] = row % 7
    result["Q_replicas"] = row[:, None] / [7, 11, 13]
    return result


def output(file, inputs=(PLAIN,), warn=pytest.fail, **options):
    defaults = {
        "format": None,
        "tree": None,
        "mode": "friend",
        "rename": {},
        "prefix": "",
        "dtype": "float64",
        "columns": COLUMNS,
    }
    dataset = Dataset([str(path) for path in inputs])
    with heard_by(warn):
        return OutputWriter(file=str(file), dataset=dataset, **defaults | options)


def write(file, inputs=(PLAIN,), **options):
    planned = output(file, inputs, **options)
    planned.write(fitted, [PROVENANCE] * len(planned.paths), threads=2)
    return file


def python(script, *arguments, **options):
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=120, check=False, **options)


def in_root(script, folder):
    """Run a script with real ROOT, which must not complain, and return its `result`."""
    script = f"{ROOT_PRELUDE}{textwrap.dedent(script)}\nprint(json.dumps(result))"
    done = python(script, cwd=folder, text=True)
    assert done.returncode == 0, done.stderr
    assert "Error in <" not in done.stderr, done.stderr
    assert "Warning in <" not in done.stderr, done.stderr
    return json.loads(done.stdout.splitlines()[-1])
