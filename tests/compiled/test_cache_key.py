"""No source that makes kernels or weights can drop out of the hashes, wherever it moves."""

import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

PRINT_HASHES = """
from qfactor_cli.compiled.cache import _key
from qfactor_cli.provenance.identity import _program
print(_key(), _program())
"""


def hashes(folder):
    done = subprocess.run(
        [sys.executable, "-c", PRINT_HASHES], cwd=folder, capture_output=True, check=True
    )
    kernels, _, program = done.stdout.split()
    return kernels, program


@pytest.fixture
def clone(tmp_path, monkeypatch):
    monkeypatch.setenv("QFACTOR_CACHE_DIR", str(tmp_path / "cache"))
    shutil.copytree(ROOT / "qfactor_cli", tmp_path / "qfactor_cli")
    return tmp_path


def test_a_new_package_enters_the_hashes(clone):
    (package := clone / "qfactor_cli" / "moved" / "deeper").mkdir(parents=True)
    (package / "sums.py").write_text("\n@kernel\ndef total(): ...\n")
    (package / "limits.py").write_text("MOST = 1\n")
    before = hashes(clone)
    (package / "limits.py").write_text("MOST = 2\n")
    assert all(old != new for old, new in zip(before, hashes(clone), strict=True))
