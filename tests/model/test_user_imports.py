"""A Python shape gets the modules of its own folder, and nothing else gets them."""

import sys
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qfactor_cli
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.model.model import Model
from qfactor_cli.toy import generate
from tests.support import paper_config

WAYS = {
    "on top": ("common.py", "import common\ndef f(x): return x**common.POWER"),
    "inside": ("common.py", "def f(x):\n    from common import POWER\n    return x**POWER"),
    "by name": (
        "common.py",
        "from importlib import import_module\ndef f(x): return x**import_module('common').POWER",
    ),
    "package": ("common/__init__.py", "def f(x):\n    import common\n    return x**common.POWER"),
    "bare folder": (
        "common/power.py",
        "def f(x):\n    from common.power import POWER\n    return x**POWER",
    ),
}


def shape(folder, power, way="inside"):
    helper, code = WAYS[way]
    (folder / helper).parent.mkdir(parents=True)
    (folder / helper).write_text(f"POWER = {power}")
    (folder / "shape.py").write_text(code)
    return {"shape": "python", "function": f"{folder}/shape.py:f"}


def factors(**shapes):
    return Model(load_config(paper_config(**shapes))).factors


def power_of(factor):
    low, high = factor.pdf(np.array([[[0.7, 0.8]]]), {})[0, 0]
    return round(np.log(high / low) / np.log(8 / 7), 9)


@pytest.mark.parametrize("way", WAYS)
def test_each_shape_gets_its_own_helpers_and_leaves_no_trace(tmp_path, way):
    before = list(sys.path), list(sys.meta_path), sys.stdout
    both = factors(signal=shape(tmp_path / "a", 2, way), background=shape(tmp_path / "b", 5, way))
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(power_of, [*both] * 50)) == [2, 5] * 50
    assert (sys.path, sys.meta_path, sys.stdout) == before
    assert not [name for name in sys.modules if name.partition(".")[0] == "common"]
    assert both[0].imports.files() == [tmp_path / "a" / WAYS[way][0]]


def test_the_callers_module_of_that_name_neither_wins_nor_is_lost(tmp_path, monkeypatch):
    mine = types.ModuleType("common")
    mine.POWER = 9
    monkeypatch.setitem(sys.modules, "common", mine)
    assert power_of(factors(signal=shape(tmp_path / "a", 2))[0]) == 2
    assert sys.modules["common"] is mine


def test_a_helper_wins_over_the_import_path_but_not_over_the_standard_library(
    tmp_path, monkeypatch
):
    (tmp_path / "common.py").write_text("POWER = 9")
    monkeypatch.syspath_prepend(tmp_path)
    signal = shape(tmp_path / "a", 2)
    (tmp_path / "a/signal.py").write_text("raise SystemExit")
    (tmp_path / "a/common.py").write_text("from signal import SIGINT as POWER")
    assert power_of(factors(signal=signal)[0]) == 2


def test_a_path_that_the_file_adds_is_its_own(tmp_path):
    (tmp_path / "shape.py").write_text(
        "import sys\nsys.path.insert(0, '/mine')\ndef f(x): return x ** sys.path.count('/mine')"
    )
    factor = factors(signal={"shape": "python", "function": f"{tmp_path}/shape.py:f"})[0]
    assert power_of(factor) == 1
    assert "/mine" not in sys.path


def test_a_helper_of_an_earlier_call_is_not_borrowed(tmp_path):
    events = generate(100, 100)
    qfactor_cli.compute(paper_config(signal=shape(tmp_path / "a", 2)), data=events)
    second = shape(tmp_path / "b", 5)
    (tmp_path / "b/common.py").unlink()
    with pytest.raises(InputError, match="No module named 'common'"):
        qfactor_cli.compute(paper_config(signal=second), data=events)
