"""What `run` and `check` refuse, and what they warn of."""

import json

import numpy as np
import pytest

from qfactor_cli.toy import generate
from tests.commands.support import command, contents, refused
from tests.io.support import FORMS, PLAIN
from tests.support import qfactor, write_job

CASES = {
    "file": ("input.files=event.parquet", "does not exist. Did you mean 'events.parquet'?"),
    "tree": (f"input={{files: '{PLAIN}', tree: event}}", "no tree 'event'. Did you mean 'events'?"),
    "column": ("reference.column=m3p", "Did you mean 'm3pi'?"),
    "key": ("neighbours.nc=5", "neighbours.nc: unknown key. Did you mean 'n_c'?"),
    "units": ("reference.range=[680, 880]", "MeV and GeV mixed up? Try [0.68, 0.88]"),
    "n_c": ("neighbours.n_c=601", "only 600 of the 600 rows"),
    "empty": (f"input.files={FORMS / 'empty.root'}", "There are no events in"),
    "cut": ("input.files=cut.root", "cut.root' is truncated"),
    "select": ("input.select=extra < 0", "input.select: no row passes"),
    "comma": ("neighbours.coordinates=[atan2(phi, extra)]", "holds a comma in quotes"),
    "list": ("neighbours.coordinates=phi,extra", "as a list: [phi,extra]"),
    "shape": ("signal.shape=voigt", "Did you mean 'voigtian'?"),
}


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.root").write_bytes(PLAIN.read_bytes()[:20_000])
    return write_job(tmp_path, generate(300, 300), output={"file": "q.root"})


@pytest.mark.parametrize("name", ["run", "check"])
@pytest.mark.parametrize("case", CASES)
def test_it_is_named_and_nothing_is_left(tmp_path, config, name, case):
    setting, message = CASES[case]
    before = contents(tmp_path)
    assert message in refused(name, config, "--set", setting)
    assert contents(tmp_path) == before


def test_nor_is_a_new_folder_for_the_output(tmp_path, config):
    refused("run", config, "--set", CASES["column"][0], "--output", "new/q.root")
    assert not (tmp_path / "new").exists()


def test_the_exit_code_is_2(config):
    setting, message = CASES["units"]
    done = qfactor("run", config, "--set", setting, code=2)
    assert message in done.stderr
    assert not done.stdout


PHI = {"column": "phi", "period": "2*pi"}


def warnings_of(folder, events, *options, **neighbours):
    config = write_job(folder, events, neighbours={"n_c": 100} | neighbours)
    done = command("run", config, "--json", "--quiet", *options)
    warnings = json.loads(done.stdout)["warnings"]
    assert done.stderr.splitlines() == [f"Warning: {warning}" for warning in warnings]
    return warnings


def with_stray(size):
    events = generate(size // 2, size // 2)
    events["extra"][7] = -9999
    return events


@pytest.mark.parametrize(("size", "scale"), [(3000, "range"), (3000, "std"), (120, "range")])
def test_an_outlier_that_squashes_a_scale(tmp_path, size, scale):
    said = warnings_of(tmp_path, with_stray(size), coordinates=[PHI, "extra"], scale=scale)
    assert said[0].startswith("Outliers set the scale of extra")


@pytest.mark.parametrize(
    ("coordinate", "message"),
    [
        ("0 * phi", "The coordinate 0 * phi is constant"),
        ("m3pi", "The coordinate m3pi is the reference"),
        ("-1000 * m3pi^2", "or a function of it"),
        ("abs(m3pi - 0.78)", "or a function of it"),
    ],
)
def test_a_useless_coordinate(tmp_path, coordinate, message):
    assert message in warnings_of(tmp_path, generate(1000, 1000), coordinates=[PHI, coordinate])[0]


def test_a_file_listed_twice(tmp_path):
    options = ("--input", tmp_path / "events.parquet", "--input", tmp_path / "e*.parquet")
    assert (
        "listed twice" in warnings_of(tmp_path, generate(500, 500), *options, coordinates="phi")[0]
    )


@pytest.mark.parametrize(
    "neighbours",
    [
        {"coordinates": ["cos_theta", PHI, "extra"]},
        {"coordinates": ["cos_theta", PHI, "extra"], "scale": "std"},
        {"coordinates": [PHI, "cos_theta > 0.5", "m3pi + cos_theta"]},
        {"coordinates": [PHI, "stray"], "scale": "rank"},
        {"coordinates": [PHI, {"column": "stray", "scale": 1}]},
        {"coordinates": ["stray"]},
    ],
)
def test_ordinary_data_gives_no_warning(tmp_path, neighbours):
    events = generate(1500, 1500) | {"stray": with_stray(3000)["extra"]}
    assert warnings_of(tmp_path, events, **neighbours) == []


@pytest.mark.parametrize("column", ["m3pi", "phi"])
def test_nor_does_a_sorted_file_with_rounded_masses(tmp_path, column):
    events = generate(7500, 7500)
    events["m3pi"] = np.round(events["m3pi"] * 500) / 500
    events = {name: values[np.argsort(events[column])] for name, values in events.items()}
    assert warnings_of(tmp_path, events, coordinates=["cos_theta", PHI]) == []


def test_a_run_does_not_overwrite_the_simulation(tmp_path):
    simulation = {"accepted": {"files": "mc.parquet"}}
    config = write_job(tmp_path, generate(200, 200), simulation=simulation)
    (simulated := tmp_path / "mc.parquet").write_bytes((tmp_path / "events.parquet").read_bytes())
    qfactor("run", config, "--output", simulated, "--force", code=2)
    assert simulated.read_bytes() == (tmp_path / "events.parquet").read_bytes()
