"""Rows that are not fitted keep their place, and are nobody's neighbour."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli.toy import generate
from tests.commands.support import command
from tests.support import read_parquet, write_job

# Scaled by their ranges, which a row that is left out must not stretch.
NEIGHBOURS = {"n_c": 50, "coordinates": ["cos_theta", "phi"]}


def weights_of(folder, events, **changes):
    command("run", write_job(folder, events, neighbours=NEIGHBOURS, **changes))
    return read_parquet(folder / "q.parquet")


@pytest.mark.parametrize(
    ("damage", "select", "status"),
    [
        ({"m3pi": np.nextafter(0.88, 1), "phi": 50}, None, 4),
        ({"m3pi": -999}, None, 4),
        ({"m3pi": np.nan}, None, 5),
        ({"m3pi": np.inf}, None, 5),
        ({"phi": np.nan}, None, 5),
        ({"extra": -1, "phi": 50}, "extra >= 0 && TMath::Abs(cos_theta) <= 1", 4),
        ({"extra": -1, "phi": np.nan}, "!(extra < 0)", 4),
        ({"extra": np.nan}, "extra >= 0", 5),
    ],
)
def test_the_others_get_the_weights_of_a_file_without_them(tmp_path, damage, select, status):
    events = generate(400, 400)
    events["m3pi"][[1, 2]] = 0.68, 0.88
    is_out = np.arange(800) % 7 == 0
    expected = weights_of(tmp_path / "clean", {name: x[~is_out] for name, x in events.items()})
    for name, value in damage.items():
        events[name][is_out] = value
    found = weights_of(tmp_path / "mixed", events, input={"select": select})

    assert_array_equal(found.pop("entry"), np.arange(800))
    assert (expected["fit_status"] < 3).all()
    for name, values in found.items():
        assert_array_equal(values[is_out], status if name == "fit_status" else 0)
        assert_allclose(values[~is_out], expected[name], rtol=1e-9, atol=1e-9, err_msg=name)
