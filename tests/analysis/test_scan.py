import numpy as np
import pytest

from qfactor_cli.analysis.scan import plan_variations
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError

EXPONENTIAL = "{shape: exponential, slope: 4}"


def test_each_variation_equals_a_run_of_its_own(run, command):
    before = {path: path.read_bytes() for path in run.config.parent.iterdir()}
    varied = ["--vary", "neighbours.n_c=50, 200", "--vary", f"background={EXPONENTIAL}"]
    done = command("scan", run.config, "phi", "--bins", 3, *varied, "--plot", "scan.pdf")
    assert {path: path.read_bytes() for path in run.config.parent.iterdir()} == before

    labels = [(row["key"], row["value"]) for row in done.rows[::3]]
    assert labels[0] == ("nominal", "")
    assert [value for _, value in labels[1:]] == ["50", "200", EXPONENTIAL]
    yields, errors = (done.numbers(name).reshape(4, 3) for name in ("yield", "error"))
    np.testing.assert_allclose(done.numbers("shift"), (yields - yields[0]).ravel())
    for (key, value), own, own_errors in zip(labels, yields, errors, strict=True):
        changes = ["--output", "other.root"] + ["--set", f"{key}={value}"] * bool(value)
        command("run", run.config, *changes, "--workers", 1)
        expected = command("hist", run.config, "phi", "--bins", 3, *changes)
        np.testing.assert_allclose(own, expected.numbers("yield"))
        np.testing.assert_allclose(own_errors, expected.numbers("error"))


def test_totals_alone(run, command):
    cuts = "input.select=max(phi, cos_theta) > 0,extra < 1"
    done = command("scan", run.config, "--vary", cuts, "--weight", "sQ", "--plot", "scan.png")
    assert list(done.rows[0]) == ["key", "value", "n_events", "yield", "error", "shift", "p_value"]
    assert done.numbers("yield")[0] == pytest.approx(np.nansum(run.output["sQ"] * run.events["w"]))
    assert done.numbers("n_events")[2] == np.count_nonzero(run.events["extra"][30:] < 1)


def test_a_comma_within_backticks_is_part_of_the_value(run):
    cuts = ["`p(x,y` > 0", "`a,b` < 1", "`it's` > 2", "extra < 1"]
    variations = plan_variations(load_config(run.config), [f"input.select={','.join(cuts)}"])
    assert [variation.config.input.select for variation in variations[1:]] == cuts


def test_the_nominal_bins_serve_every_variation(run, command):
    done = command("scan", run.config, "phi", "--bins", 2, "--vary", "input.select=phi > 0.5")
    np.testing.assert_array_equal(*done.numbers("low").reshape(2, 2))
    assert done.numbers("yield")[2] == 0


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("neighbours.n_c", "write it as"),
        ("neighbours.n_c=50,,60", "write it as"),
        ("neighbours.nc=50", "n_c"),
        ("neighbours.n_c=50,many", "--vary neighbours.n_c=many"),
        ("background.shape=cubic", "--vary background.shape=cubic"),
        ("output.file=a.root", "changes no weight"),
    ],
)
def test_bad_variations_are_refused_before_any_fit(run, command, capsys, vary, words):
    with pytest.raises(InputError, match=words):
        command("scan", run.config, "--vary", vary)
    assert "Fitting" not in capsys.readouterr().err


def test_a_variation_that_the_data_cannot_take_is_named(run, command, capsys):
    with pytest.raises(InputError, match=r"--vary neighbours.n_c=5000: .*only 2970"):
        command("scan", run.config, "--vary", "neighbours.n_c=5000")
    assert not capsys.readouterr().out
