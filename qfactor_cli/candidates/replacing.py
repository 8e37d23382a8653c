"""Putting candidates in place of a config's peaks and continuum, keeping what the user knows."""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from qfactor_cli.candidates.shapes import (
    NO_TAIL,
    CandidateShape,
    Core,
    Entry,
    Section,
    continuum_shapes,
    endpoint_shapes,
    floating_width,
    in_use,
    peak_shapes,
)
from qfactor_cli.config.load import load_config
from qfactor_cli.config.schema import Config, item_key
from qfactor_cli.config.settings import set_key
from qfactor_cli.model.factors import Factor
from qfactor_cli.model.model import Model

OWN_PEAK, OWN_CONTINUUM = "the config's peak", "the config's background"
PEAKS = (
    *("gaussian", "crystal_ball", "double_crystal_ball"),
    *("voigtian", "breit_wigner", "relativistic_breit_wigner"),
)
CONTINUA = ("exponential", "polynomial", "argus")
USERS_OWN = {"template": "it is a template", "python": "it is a Python shape"}
FWHM = 2.355
# A later part of a sum is its core if it is this many times narrower than the first.
CLEARLY_NARROWER = 1.3


class Slot(NamedTuple):
    """A place in the config that holds one shape of one reference: a component, or its factor."""

    key: str
    """As messages name it."""
    path: str
    """As `set_key` takes it."""
    section: Section
    factors: list[Factor]

    @property
    def parts(self) -> list[Section]:
        return list(self.section.get("parts", [self.section]))

    @property
    def is_made_of_peaks(self) -> bool:
        return all(part["shape"] in PEAKS for part in self.parts)

    @property
    def names(self) -> set[str]:
        """The floating parameters and columns on which the shape depends."""
        return {name for factor in self.factors for name in factor.names}


class Replacer:
    """The candidates for the shapes of one reference in a config, and the configs that they make.

    `values` are typical values of the model's floating parameters and columns. New parameters avoid
    the `taken` names. In both `peaks` and `continua`, the config's own shape comes first.
    """

    def __init__(
        self,
        config: Config,
        model: Model,
        axis: int,
        values: Mapping[str, float],
        taken: Collection[str],
    ) -> None:
        self._data, self._model, self._values = config.resolved(), model, values
        self._taken = {*taken, *config.define, *config.parameters, *model.floating}
        self.notes: list[str] = []
        """Sentences that say which shapes stay as they are, and why."""
        self._changes: dict[str, dict[str, CandidateShape]] = {OWN_PEAK: {}, OWN_CONTINUUM: {}}
        signals, backgrounds = (list(self._slots(side, axis)) for side in ("signal", "background"))
        self.peaks = [CandidateShape(OWN_PEAK, "", {}), *self._peaks(signals, backgrounds)]
        spans = config.reference[axis].spans
        self.continua = list(self._continua(backgrounds, spans[0][0], spans[-1][1]))

    def config(self, peak: CandidateShape, continuum: CandidateShape) -> Config:
        """Return the config with this peak and this continuum."""
        data = copy.deepcopy(self._data)
        for path, shape in (self._changes[peak.name] | self._changes[continuum.name]).items():
            set_key(data, path, shape.section)
            data["parameters"] |= shape.parameters
        data["parameters"] = in_use(data["parameters"], [data["signal"], data["background"]])
        # These may name the columns of parameters that are gone.
        renames = data["output"]["rename"].items()
        data["output"]["rename"] = {
            old: new for old, new in renames if old.removeprefix("fit_") not in self._model.floating
        }
        data["output"].pop("select", None)
        return load_config(data)

    def _slots(self, side: str, axis: int) -> Iterator[Slot]:
        """Yield the shapes of this reference among the components of the signal or background."""
        for number, section in enumerate(self._data[side]):
            key, path = item_key(side, number, len(self._data[side])), f"{side}.{number}"
            if section["shape"] == "product":
                key, path = f"{key}.factors.{axis}", f"{path}.factors.{axis}"
                section = section["factors"][axis]
            factors = [f for f in self._model.factors if f"{f.key}.".startswith(f"{key}.")]
            yield Slot(key, path, section, factors)

    def _floats(self, slot: Slot) -> set[str]:
        return slot.names & self._model.floating.keys()

    def _keep(self, slot: Slot, reason: str) -> None:
        self.notes.append(f"The shape of {slot.key} is not varied, since {reason}.")

    def _peaks(self, signals: list[Slot], backgrounds: list[Slot]) -> Iterator[CandidateShape]:
        """Yield each candidate that all the signal's peaks, and any tied to them, can take."""
        slots = []
        for slot in signals:
            if reason := self._why_peak_stays(slot):
                self._keep(slot, reason)
            else:
                slots.append(slot)
        floats = {name for slot in slots for name in self._floats(slot)}
        slots += [s for s in backgrounds if s.names & floats and not self._why_peak_stays(s)]
        ties = list(range(len(slots)))
        for a, slot in enumerate(slots):
            for b in range(a):
                if self._floats(slot) & slots[b].names:
                    ties = [ties[b] if tie == ties[a] else tie for tie in ties]
        choices: dict[str, dict[str, CandidateShape]] = {}
        for number, (slot, tie) in enumerate(zip(slots, ties, strict=True)):
            shared = f"_{tie}" if ties.count(tie) > 1 else None
            core = self._core(slot)._replace(label=f"_{number}", tie=shared)
            for shape in peak_shapes(core, self._taken):
                choices.setdefault(shape.name, {})[slot.path] = _named_as(slot, shape)
        # A peak for which a candidate would lose what is known keeps its own shape in that pair.
        seen = []
        for name, changes in choices.items():
            if (sections := [shape.section for shape in changes.values()]) not in seen:
                seen.append(sections)
                self._changes[name] = changes
                yield next(iter(changes.values()))

    def _why_peak_stays(self, slot: Slot) -> str | None:
        """Return the reason why no candidate may replace this shape, if there is one."""
        shapes = [part["shape"] for part in slot.parts]
        for shape, reason in USERS_OWN.items():
            if shape in shapes:
                return reason
        if not self._floats(slot):
            return "its parameters are all fixed"
        means = [part.get("mean") for part in slot.parts]
        if not slot.is_made_of_peaks or any(mean != means[0] for mean in means):
            return "it is not one standard peak"
        if len(shapes) > 1:
            floating, core = self._model.floating, self._core_part(slot)[1].settings
            kept = {name for s in ("mean", "sigma") if s in core for name in core[s].names}
            if not any(f.names & floating.keys() for f in slot.factors if "" in f.settings):
                return "the fractions of its parts are fixed"
            if any(floating[name].constraint for name in self._floats(slot) - kept):
                return "its parts have a constraint"
        return None

    def _core_part(self, slot: Slot) -> tuple[Section, Factor]:
        """Return the section and the factor of a peak, or of the core among its parts."""
        shapes = [factor for factor in slot.factors if "" not in factor.settings]
        number = core_among(shapes, self._model, self._values)
        return slot.parts[number], shapes[number]

    def _core(self, slot: Slot) -> Core:
        """Return the position and width of a peak, with its tails or width if those are known."""
        part, factor = self._core_part(slot)
        settings, floating = factor.settings, self._model.floating

        def is_constrained(key: str) -> bool:
            return any(floating[n].constraint for n in settings[key].names & floating.keys())

        def is_known(key: str) -> bool:
            return is_constrained(key) or not settings[key].names & floating.keys()

        known: dict[str, Entry] = {}
        if "width" in part and is_known("width"):
            known["width"] = part["width"]
        for suffix, side in (("", "low"), ("_low", "low"), ("_high", "high")):
            alpha, n = f"alpha{suffix}", f"n{suffix}"
            if alpha in part and part[alpha] != NO_TAIL and (is_known(alpha) or is_constrained(n)):
                known |= {f"alpha_{side}": part[alpha], f"n_{side}": part[n]}
        size = peak_size(factor, self._values) * (1.2 if slot.parts[1:] else 1)
        sigma = part.get("sigma") or floating_width(size / 2, 30, 6, "global")
        if isinstance(sigma, str) and isinstance(self._data["parameters"].get(sigma), dict):
            # A width that only this peak uses is as free as one that is written in place.
            [name] = settings["sigma"].names
            users = [f for f in self._model.factors if name in f.names]
            elsewhere = [f for f in users if not any(f is own for own in slot.factors)]
            if not elsewhere and name not in in_use(self._data["parameters"], [*known.values()]):
                sigma = self._data["parameters"][sigma]
        low, high = factor.ranges[0]
        return Core(part["mean"], sigma, size, high - low, known)

    def _continua(self, slots: list[Slot], low: float, high: float) -> Iterator[CandidateShape]:
        """Yield the config's own continuum, then the candidates that may replace it."""
        free = []
        for slot in slots:
            shape, floats = slot.section["shape"], self._floats(slot)
            if shape in USERS_OWN:
                self._keep(slot, USERS_OWN[shape])
            elif shape in ("exponential", "argus") and not floats:
                self._keep(slot, "its parameters are all fixed")
            elif shape in CONTINUA and any(self._model.floating[n].constraint for n in floats):
                self._keep(slot, "it has a constraint")
            elif shape in CONTINUA:
                free.append(slot)
            elif not slot.is_made_of_peaks:
                self._keep(slot, "it is not one standard shape")
            elif all(each.is_made_of_peaks for each in slots):
                self._keep(slot, "it is a peak, and no standard continuum")
        # With two references, each product has its continuum. With one, a second would be the same.
        free = free[: 1 if len(self._model.ranges) == 1 else None]
        yield CandidateShape(OWN_CONTINUUM, "", {})
        if not free:
            return
        own, shapes = free[0].section, list(continuum_shapes(low, high))
        if own["shape"] == "argus":
            shapes = [*endpoint_shapes(own["cutoff"], own["curvature"]), *shapes]
        for shape in shapes:
            is_same = all(own.get(key) == shape.section.get(key) for key in ("shape", "degree"))
            if not is_same or own["shape"] == "argus":
                self._changes[shape.name] = {slot.path: _named_as(slot, shape) for slot in free}
                yield shape


def _named_as(slot: Slot, shape: CandidateShape) -> CandidateShape:
    """Return the candidate under the name of the shape that it replaces."""
    name = {"name": slot.section["name"]} if "name" in slot.section else {}
    return shape._replace(section=shape.section | name)


def core_among(parts: Sequence[Factor], model: Model, values: Mapping[str, float]) -> int:
    """Return the index of a peak's core among its parts, in whatever order they are written.

    The config's starts decide, since the fit leaves the width of an empty part anywhere.
    """
    starts = {**values, **{name: p.start for name, p in model.floating.items()}}
    sigmas = [
        float(f.settings["sigma"].value(starts)) if "sigma" in f.settings else peak_size(f, starts)
        for f in parts
    ]
    return sigmas.index(min(sigmas)) if CLEARLY_NARROWER * min(sigmas) < sigmas[0] else 0


def peak_size(factor: Factor, values: Mapping[str, float]) -> float:
    """Return the σ of a Gaussian about as wide as this factor's peak, or 0 if it has none."""
    sigma, width = (
        float(factor.settings[key].value(values)) if key in factor.settings else 0.0
        for key in ("sigma", "width")
    )
    return float((sigma**2 + (width / FWHM) ** 2) ** 0.5)
