"""`--set key.path=value`."""

import pytest

from tests.config.support import PAPER, changed, load, refusal


@pytest.mark.parametrize(
    ("settings", "old", "new"),
    [
        (["neighbours.n_c=200"], "n_c: 100", "n_c: 200"),
        (["neighbors.n_c = 1", "neighbours.n_c=2e2"], "n_c: 100", "n_c: 200"),
        (["neighbours.include_self=false"], "n_c: 100", "n_c: 100\n  include_self: false"),
        (["fit.bootstrap=5"], "output:", "fit: {bootstrap: 5}\noutput:"),
        (["reference.range=[0.7, 0.8]"], "[0.68, 0.88]", "[0.7, 0.8]"),
        (["reference.range.1=pi/4"], "0.88", "pi/4"),
        (["signal.0.mean=-1e-3"], "0.78256", "-0.001"),
        (["signal.sigma={start: 2, min: 1, max: 3}"], "0.005", "{start: 2, min: 1, max: 3}"),
        (["neighbours.coordinates.1.scale=rank"], "2*pi", "rank"),
        (["neighbours.coordinates.0="], "    - {column: cos_theta, scale: 2}\n", ""),
        (["neighbours.coordinates.0=x", "neighbours.coordinates.0.scale=2"], "cos_theta", "x"),
        (
            ["signal.shape=gaussian", "signal.width=null"],
            "voigtian, mean: 0.78256, width: 0.00844",
            "gaussian, mean: 0.78256",
        ),
        (["output.rename.Q=Weight"], "omega_q.root", "omega_q.root, rename: {Q: Weight}"),
        (["input.select="], "n_c: 100", "n_c: 100"),
    ],
)
def test_a_setting_equals_the_edited_file(tmp_path, settings, old, new):
    assert load(tmp_path, PAPER, *settings) == load(tmp_path, changed(old, new))


@pytest.mark.parametrize(
    "text", ["!bad && pt > 2", "a == 1", "a ? b : c", "'EB' == type", "`a #b` > 0", "x[0]", "1.10"]
)
def test_an_expression_is_taken_as_typed(tmp_path, text):
    assert load(tmp_path, PAPER, f"input.select={text}").input.select == text


def test_a_stem_is_not_a_mapping(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = load(tmp_path, PAPER, "output.file={stem}_q.root").output.file
    assert file == f"{tmp_path}/{{stem}}_q.root"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("neighbours.n_c", "write it as key.path=value"),
        ("neighbours..n_c=5", "write it as key.path=value"),
        ("a." * 5000 + "a=1", "write it as key.path=value"),
        ("neighbours.nc=5", "Did you mean 'n_c'?"),
        ("input.selcet=", "no such key to remove. Did you mean 'select'?"),
        ("neighbours.coordinates.2.scale=1", "is a list of 2"),
        ("neighbours.coordinates.scale=1", "Name an item by its position"),
        ("reference.range=[1, 2", "--set reference.range, line 1: not valid YAML"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_setting_is_named(tmp_path, setting, message):
    assert message in refusal(tmp_path, PAPER, setting)
