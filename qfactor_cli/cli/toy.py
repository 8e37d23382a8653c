"""`qfactor toy`."""

import os
from contextlib import suppress
from functools import partial
from typing import Any

import click

from qfactor_cli.cli import options
from qfactor_cli.cli.console import show_messages
from qfactor_cli.errors import InputError
from qfactor_cli.messages import log
from qfactor_cli.version import __version__

TREE = "events"


class _Count(click.IntRange):
    """A number of events, which may also be written as in 1e6."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with suppress(ValueError):
            value = int(float(value)) if float(value).is_integer() else value
        return super().convert(value, param, ctx)


_count_option = partial(
    click.option, type=_Count(0, 10**9), default=10_000, metavar="N", show_default=True
)


@click.command()
@click.argument("file", type=options.FILE)
@_count_option("--signal", help="The number of ω events.")
@_count_option("--background", help="The number of background events.")
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    show_default=True,
    help="The seed of the random numbers.",
)
@click.option(
    "--four-vectors",
    is_flag=True,
    help="Add the beam, recoil, pip, pim and pi0, as columns such as beam_px and beam_E.",
)
@click.option(
    "--detector", is_flag=True, help="Keep only the events that a very uneven detector sees."
)
@click.option(
    "--accepted", type=options.FILE, help="Also write simulated ω decays after that detector."
)
@click.option("--generated", type=options.FILE, help="Also write them as they were before it.")
@_count_option("--simulated", default=100_000, help="The number of simulated decays.")
@options.format_option
@options.force_option
@options.quiet_option
def toy(
    file: str,
    signal: int,
    background: int,
    seed: int,
    four_vectors: bool,
    detector: bool,
    accepted: str | None,
    generated: str | None,
    simulated: int,
    format: str | None,
    force: bool,
    quiet: bool,
) -> None:
    """Write the paper's simulated γp → pω sample.

    \b
    FILE gets these columns:
      m3pi               The mass of the three pions.
      cos_theta, phi     The decay angles.
      extra              A variable in which signal and background differ.
      is_signal, true_Q  The truth, to compare the weights with.

    The simulation is even in the angles. The numbers of events count before the detector.
    """
    from qfactor_cli.output.toy_sample import check_table_target, write_table
    from qfactor_cli.toy import detect, generate, simulate

    show_messages(quiet=quiet)
    if not signal + background:
        raise InputError("--signal and --background are both 0. Ask for some events.")
    extra_files = [path for path in (accepted, generated) if path is not None]
    if extra_files and not (detector and simulated):
        raise InputError("--accepted and --generated need --detector, and --simulated above 0.")
    paths = [file, *extra_files]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError("FILE, --accepted and --generated must be different files.")
    formats = {path: check_table_target(path, format, force=force) for path in paths}
    record = {"version": __version__, "signal": signal, "background": background, "seed": seed}
    columns = generate(signal, background, seed=seed, four_vectors=four_vectors)
    if detector:
        columns = detect(columns, seed)
        signal = int(columns["is_signal"].sum())
        background = columns["is_signal"].size - signal
    tables = {file: (columns, f"{signal:,} signal and {background:,} background events")}
    if extra_files:
        samples = simulate(simulated, seed=seed, four_vectors=four_vectors)
        for path, sample in zip((accepted, generated), samples, strict=True):
            if path is not None:
                tables[path] = sample, f"{sample['event'].size:,} simulated events"
    for path, (table, contents) in tables.items():
        write_table(path, formats[path], table, tree=TREE, record=record)
        if path != "-":
            log.info("Wrote %s: %s.", path, contents)
