"""The tutorials, followed as they are written, against what their pages say."""

import re
import shutil

import numpy as np
import pytest

from benchmarks.figures import picture
from benchmarks.tutorials import NUMBER, follow, is_quoted, page
from qfactor_cli import toy
from tests.support import PUBLIC_DATA, needs_public_data


def checked_outputs(name, folder):
    """The outputs that the page quotes. Only the first model may draw a warning."""
    quotations = follow(name, folder)
    for quotation, output in quotations:
        assert is_quoted(quotation, output), f"The page has\n{quotation}\nbut we got\n{output}"
    first, *later = outputs = [output for _, output in quotations]
    assert "Warning" in first
    assert not [output for output in later if "Warning" in output]
    figures = re.findall(rf"\(figures/{name}-(\w+)\.png\)", page(name))
    assert {picture(folder, figure)[:4] for figure in figures} == {b"\x89PNG"}
    return outputs


def numbers(pattern, output):
    found = re.findall(pattern.replace("#", NUMBER), output)
    return np.char.replace(found, ",", "").astype(float).T


def assert_says(name, *claims):
    text = " ".join(page(name).split())
    assert not [claim for claim in claims if not is_quoted(claim, text)]


@pytest.mark.ci
def test_omega(tmp_path):
    wrong, _, event, total, fit, detector = checked_outputs("omega", tmp_path)
    (count,), (error,) = numbers("# ± #", total)
    assert count == pytest.approx(10_000, abs=error)
    rho, errors = numbers("# ± #", fit)
    assert (np.abs(rho - toy.RHO) < 2 * errors + 0.001).all()  # They are printed to 0.001.
    both, errors_of_both = numbers("# ± #", detector[detector.index("Uncorrected") :])
    assert (np.abs(both[3:] - toy.RHO) < 2 * errors_of_both[3:]).all()
    assert_says(
        "omega",
        f"is {(toy.RHO[0] - both[0]) / errors_of_both[0]:.0f} errors too low",
        f"is {1 - numbers('Signal yield #', wrong)[0] / 10_000:.0%} short",
        f"a probability of {numbers(' Q = #', event)[0]:.0%}",
        rf"\rho_{{00}} = {rho[0]:.3f} \pm {errors[0]:.3f}",
        "made with the values {:.2f}, {:.2f} and {:.2f}".format(*toy.RHO),
        f"which is {1000 * toy.WIDTH:.2f} MeV",
    )


@pytest.mark.ci
@needs_public_data
def test_upsilon(tmp_path):
    shutil.copy(PUBLIC_DATA / "cms" / "peakdata3.csv", tmp_path)
    _, smooth, table, variations = checked_outputs("upsilon", tmp_path)
    (narrowest,), (widest,) = numbers("signal_sigma = # to #", smooth)
    assert widest > 2 * narrowest
    (direct, sw, sq, splot), (errors, *_) = numbers("# ± +#", table).reshape(2, 4, 4)
    assert (np.abs(sw - direct) < 2 * errors).all()
    assert (np.abs(sq - direct) < errors / 2).all()
    total, statistical, systematic = numbers("# ± # ± #", variations).ravel().round(-2)
    assert systematic > statistical
    assert_says(
        "upsilon",
        f"holds {total:,.0f} ± {statistical:,.0f} (stat) ± {systematic:,.0f} (syst)",
        f"sPlot is {splot[0] / direct[0] - 1:.0%} too high",
        f"finds only {splot[-1] / direct[-1]:.0%} of the signal",
    )


@pytest.mark.parametrize(
    ("quotation", "expected"),
    [
        ("ΣQ = 9,935.1 …\n passes (p = 0.13).", True),
        ("ΣQ = 9,955.1", False),
        ("p = 0.14", False),
        ("fails (p = 0.12)", False),
        ("passes … ΣQ", False),
    ],
)
def test_a_stale_quotation_is_noticed(quotation, expected):
    assert is_quoted(quotation, "ΣQ = 9,935.2\nThe model passes (p = 0.12).") == expected
