"""`qfactor toy`."""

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
@options.format_option
@options.force_option
@options.quiet_option
def toy(
    file: str,
    signal: int,
    background: int,
    seed: int,
    four_vectors: bool,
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
    """
    from qfactor_cli.output.output import check_table_target, write_table
    from qfactor_cli.toy import generate

    show_messages(quiet=quiet)
    if not signal + background:
        raise InputError("--signal and --background are both 0. Ask for some events.")
    format = check_table_target(file, format, force=force)
    record = {"version": __version__, "signal": signal, "background": background, "seed": seed}
    columns = generate(signal, background, seed=seed, four_vectors=four_vectors)
    write_table(file, format, columns, tree=TREE, record=record)
    if file != "-":
        log.info(
            "Wrote %s: %s signal and %s background events.", file, f"{signal:,}", f"{background:,}"
        )
