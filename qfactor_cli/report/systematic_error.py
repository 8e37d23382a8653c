"""What the report says of the systematic error: its sources, and how to shrink the largest."""

from collections.abc import Iterator

from qfactor_cli.analysis.systematics import Systematics
from qfactor_cli.analysis.variations import SHAPES
from qfactor_cli.candidates.alternatives import Alternatives
from qfactor_cli.candidates.replacing import OWN_PEAK, peak_size
from qfactor_cli.candidates.slicing import standard_peaks, typical_values
from qfactor_cli.prepare.fitted_sample import FittedSample
from qfactor_cli.wording import describe_shift

# A sideband that ends within so many σ of the peak can hardly tell a tail from the background.
SHORT_SIDEBAND = 10.0


def source_rows(systematics: Systematics, error: float) -> Iterator[list[str]]:
    """Yield a row for each source with its size, then rows for its variations with their shifts.
    The numbers are rounded like the statistical `error`."""
    for source in dict.fromkeys(shift.variation.key for shift in systematics.shifts):
        size = systematics.by_source.get(source)
        text = "" if size is None else "± " + describe_shift(float(size), error)[1:]
        yield [source, text, "left out" if size is None else "its largest shift"]
        for shift in systematics.shifts:
            if shift.variation.key == source:
                outcome = "" if shift.counts else "not counted: it takes other events"
                number = "" if shift.failure else describe_shift(float(shift.values), error)
                outcome = f"failed: {shift.failure}" if shift.failure else outcome
                yield [f"\N{EM SPACE}{shift.variation.value}", number, outcome]


def advice(systematics: Systematics, sample: FittedSample) -> str:
    """Say what would shrink the largest source of error."""
    sizes = systematics.by_source
    source = max(sizes, key=lambda name: float(sizes[name]))
    opening = f"The largest source is {source}."
    if source != SHAPES or (alternatives := systematics.plan.alternatives) is None:
        return (
            f"{opening} If it is a shape's parameter, let that float with `fit: global` and a "
            "`constraint`, so that the data narrow it down too."
        )
    return f"{opening} {_advice_on_shapes(alternatives, sample)}"


def _advice_on_shapes(alternatives: Alternatives, sample: FittedSample) -> str:
    """Say whether the peak or the background is the less certain, and what would settle it."""
    signal = (alternatives.nominal or alternatives.plausible[0].fit).signal
    shifts = [(abs(p.fit.signal - signal), p.peak.name == OWN_PEAK) for p in alternatives.plausible]
    of_background = max((size for size, is_own in shifts if is_own), default=0.0)
    if of_background > 0.7 * max(shifts)[0]:
        cause = "Most of it comes from the background's form under the peak."
        fixes = ["a `template` of the background, from simulation or a control sample"]
    else:
        cause = "Most of it comes from the peak's tails, which look like background."
        fixes = ["a `constraint` on the tails from simulation", "a `template` of the signal"]
    values = typical_values(sample)
    for peak in standard_peaks(sample):
        low, high = peak.ranges[0]
        mean = float(peak.settings["mean"].value(values))
        reach = min(mean - low, high - mean) / peak_size(peak, values)
        if peak.key.startswith("signal") and 0 < reach < SHORT_SIDEBAND:
            fixes.insert(0, f"a wider `reference.range`, which now ends {reach:.0f}σ from the peak")
            break
    return f"{cause} It would shrink with {', or with '.join(fixes)}."
