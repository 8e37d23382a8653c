"""What the tests of the config share."""

import pytest

from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError

PAPER = """\
input: {files: omega.root}
reference: {column: m3pi, range: [0.68, 0.88]}
neighbours:
  n_c: 100
  coordinates:
    - {column: cos_theta, scale: 2}
    - {column: phi, scale: 2*pi}
signal: {shape: voigtian, mean: 0.78256, width: 0.00844, sigma: 0.005}
background: {shape: polynomial, degree: 1}
output: {file: omega_q.root}
"""


def changed(old, new):
    assert PAPER.count(old) == 1
    return PAPER.replace(old, new)


def load(folder, text, *settings):
    (folder / "config.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config(folder / "config.yaml", settings=settings)


def refusal(folder, text, *settings):
    with pytest.raises(InputError) as caught:
        load(folder, text, *settings)
    return str(caught.value)
