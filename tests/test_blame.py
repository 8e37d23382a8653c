"""An error message blames the file only for what a file can cause."""

import errno
import os
import struct
import subprocess
import sys

import pytest

from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.io.access import reading
from qfactor_cli.io.source import with_rows


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError(), "out of memory"),
        (OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)), "out of memory"),
        (RuntimeError("can't start new thread"), "out of memory"),
        (ImportError("libarrow.so: failed to map segment from shared object"), "out of memory"),
        (OSError(errno.EMFILE, "Too many open files"), "Too many open files"),
        (ImportError("No module named 'cramjam'"), "fault of qfactor"),
    ],
)
def test_the_machine_is_not_called_a_damaged_file(error, words):
    with pytest.raises(QFactorError, match=words) as caught, reading("a.root"):
        raise error
    assert caught.value.exit_code == 1
    assert "'a.root'" in str(caught.value)
    assert "damaged" not in str(caught.value)


def test_a_slip_in_our_code_is_ours_and_a_librarys_complaint_is_the_files():
    with pytest.raises(QFactorError, match=r"IndexError.*fault of qfactor"), reading("a.root"):
        with_rows([])
    with pytest.raises(InputError, match="damaged"), reading("a.root"):
        struct.unpack("i", b"")


def stderr_of(statement, **variables):
    code = f"import qfactor_cli.cli.main, sys\nm = sys.modules['qfactor_cli.cli.main']\n{statement}"
    environment = {k: v for k, v in os.environ.items() if k != "QFACTOR_DEBUG"} | variables
    command = [sys.executable, "-c", f"{code}\nm.main()", "run", "absent.yaml"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    return done.returncode, done.stderr


def test_an_unexpected_exception_has_a_traceback_only_on_request():
    code, text = stderr_of("m._invoke = lambda: 1 / 0")
    assert (code, text.count("\n")) == (1, 1)
    assert "ZeroDivisionError" in text
    assert "QFACTOR_DEBUG=1" in text
    code, debugged = stderr_of("m._invoke = lambda: 1 / 0", QFACTOR_DEBUG="1")
    assert code == 1
    assert debugged.startswith("Traceback")
    assert debugged.endswith(text)


def test_debugging_shows_the_cause_behind_an_ordinary_message():
    code, text = stderr_of("", QFACTOR_DEBUG="1")
    assert code == 2
    assert "FileNotFoundError" in text
    assert text.splitlines()[-1].startswith("Error: ")
