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


USE_A_KERNEL = """
import os, tempfile
writable = tempfile.TemporaryFile
def refusing(dir):
    # Permissions would not hold back root.
    if str(dir).startswith(os.environ["READ_ONLY"]):
        raise OSError(30, "Read-only file system")
    return writable(dir=dir)
tempfile.TemporaryFile = refusing
from doubling import double
print(double(2), sum(double.stats.cache_hits.values()))
"""


def test_a_filled_cache_that_is_read_only_is_used(tmp_path):
    source = "from qfactor_cli.compiled.jit import kernel\n@kernel\ndef double(x): return 2 * x"
    (tmp_path / "doubling.py").write_text(source)

    def value_and_hits(read_only, fallback):
        variables = {"QFACTOR_CACHE_DIR": f"{tmp_path}/image", "READ_ONLY": read_only}
        variables |= {"XDG_CACHE_HOME": f"{tmp_path}/{fallback}", "PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-c", USE_A_KERNEL]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    assert value_and_hits("/nowhere", "builder") == ["4", "0"]
    assert value_and_hits(f"{tmp_path}/image", "job") == ["4", "1"]
