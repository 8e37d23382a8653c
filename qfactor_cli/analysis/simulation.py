"""The simulated signal, before and after the detector, read as the data are."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple, get_args

import numpy as np

from qfactor_cli.arrays import Floats, Integers, Records
from qfactor_cli.config.schema import Config, SimulatedInput
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.messages import silenced, warn
from qfactor_cli.prepare.event_ids import find_event_ids

Stage = Literal["accepted", "generated"]


class SimulatedRows(NamedTuple):
    """The simulated rows that pass every cut."""

    values: list[Floats]
    """Each of the expressions that were asked for."""
    weights: Floats
    event_ids: Integers
    """The event of each row. It is empty if every row is an event."""
    event_labels: list[Records]
    """The columns under `event`, by which an accepted event is found among the generated ones."""
    weight_expression: str | None


def section_of(config: Config, stage: Stage, purpose: str) -> SimulatedInput:
    """Return the config's section for this stage, or say that `purpose` needs it."""
    section: SimulatedInput | None = getattr(config.simulation, stage)
    if section is None:
        when = "after" if stage == "accepted" else "before"
        raise InputError(
            f"{purpose}: needs simulation.{stage}, the simulated signal {when} the detector. Add "
            f"it to the config, as in simulation: {{{stage}: {{files: mc.root}}}}."
        )
    return section


def read_simulation(
    config: Config, stage: Stage, expressions: Sequence[str], select: str | None = None
) -> SimulatedRows:
    """Evaluate expressions on the simulation. The accepted events must pass the data's cuts and
    `select`, and lie in the range of the fit. The generated ones have only their own cut."""
    key = f"simulation.{stage}"
    section = section_of(config, stage, key)
    references = config.reference if stage == "accepted" else []
    cuts = {f"{key}.select": section.select}
    if stage == "accepted":
        cuts |= {f"{key}, input.select": config.input.select, f"{key}, select": select}
    variables = {f"{key}, variable {n}": text for n, text in enumerate(expressions, 1)}
    masses = {f"{key}, reference {n}": r for n, r in enumerate(references, 1)}
    numbers = variables | {name: reference.column for name, reference in masses.items()}
    numbers |= {name: t for name, t in (cuts | {f"{key}.weight": section.weight}).items() if t}
    labels = {f"{key}.event.{n}": text for n, text in enumerate(section.event)}
    with _in_terms_of(key):
        if references:
            dataset = _open(config, section, [reference.column for reference in references])
        else:
            dataset = _open_generated(config, section, list(numbers.values()))
        with dataset:
            columns = dataset.read(numbers=numbers, labels=labels)
            candidates = dataset.candidates

    is_kept = np.ones(dataset.rows, dtype=bool)
    for name in cuts.keys() & columns.keys():
        is_kept &= np.isfinite(columns[name]) & (columns[name] != 0)
    for name, reference in masses.items():
        is_kept &= reference.holds(columns[name])
    if not is_kept.any():
        what = "passes the cuts and lies in reference.range" if references else "passes its select"
        raise InputError(f"{key}: none of its {dataset.rows:,} rows {what}. Check their units.")
    weights = columns.get(f"{key}.weight", np.ones(dataset.rows))
    if not np.isfinite(weights[is_kept]).all() or not weights[is_kept].sum() > 0:
        raise InputError(f"{key}.weight: must be finite in every row, and add up to more than 0.")
    for name, text in variables.items():
        if missing := np.count_nonzero(is_kept & ~np.isfinite(columns[name])):
            if missing == np.count_nonzero(is_kept):
                raise InputError(
                    f"{key}: {text} is missing or not finite in every row. Correct it."
                )
            warn(f"{key}: {text} is missing or not finite in {missing:,} rows, which are left out.")
            is_kept &= np.isfinite(columns[name])

    event_labels = [columns[name][is_kept] for name in labels]
    event_ids = np.empty(0, dtype=np.int64)
    if event_labels:
        event_ids = find_event_ids(event_labels)
    elif candidates is not None:
        event_ids = candidates.first_of_row()[is_kept]
    values = [columns[name][is_kept] for name in variables]
    return SimulatedRows(values, weights[is_kept], event_ids, event_labels, section.weight)


def warn_of_unreadable_simulation(config: Config) -> list[str]:
    """Warn of each section of the simulation that cannot be read, and return those warnings. They
    are no errors, since a run needs no simulation."""
    faults = []
    for stage in get_args(Stage):
        try:
            with silenced():
                if getattr(config.simulation, stage):
                    read_simulation(config, stage, [])
        except InputError as error:
            warn(str(error))
            faults.append(str(error))
    return faults


def _open(config: Config, section: SimulatedInput, lists: Sequence[str]) -> Dataset:
    """Open the simulation's files. If one of the expressions `lists` gives a list in each row, the
    elements are candidates."""
    # A name that the section defines as itself is the stored column, whatever the data's is.
    define = {name: text for name, text in (config.define | section.define).items() if text != name}
    return Dataset(
        section.files,
        section.tree,
        friends=section.friends,
        define=define,
        ranges={reference.column: reference.range for reference in config.reference},
        reference=lists,
        event=section.event,
    )


def _open_generated(config: Config, section: SimulatedInput, texts: Sequence[str]) -> Dataset:
    """Open the generated events. If one of the `texts` to be read gives lists, their elements are
    counted. Otherwise the rows are, with a warning if the elements may have been meant."""
    usual = [r.column for r in config.reference] + [c.column for c in config.neighbours.coordinates]
    dataset = _open(config, section, texts if section.select else [*texts, *usual])
    if dataset.has_lists and not section.select:
        dataset.close()
        if not (dataset := _open(config, section, texts)).has_lists:
            warn(
                "simulation.generated: each row counts as one event, although it holds lists like "
                "the data's variables. Say what counts with its `select`: a cut on a list, such as "
                "isfinite(x), counts the elements, and 1 counts the rows."
            )
    return dataset


@contextmanager
def _in_terms_of(key: str) -> Iterator[None]:
    """Make an error in reading name the simulation's section `key`, in place of the input's."""
    try:
        yield
    except InputError as error:
        cause = re.sub(r"\binput(?=\.(files|tree|friends|event))", key, str(error))
        if clash := re.search(r"define\.(\w+): it would hide the column '\1'", cause):
            cause += f" To read that column, write {key}.define: {{{clash[1]}: {clash[1]}}}."
        raise InputError(cause if cause.startswith(key) else f"{key}: {cause}") from None
