"""What `hist`, `inspect`, `report` and `scan` have in common: bins, destinations and tables."""

import csv
import functools
import itertools
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

import click

from qfactor_cli.cli.options import FILE, Command, Request
from qfactor_cli.errors import InputError
from qfactor_cli.messages import log
from qfactor_cli.weights import KINDS
from qfactor_cli.wording import aligned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qfactor_cli.analysis.measurement import Measurement
    from qfactor_cli.config.schema import Config
    from qfactor_cli.io.dataset import Dataset

P = ParamSpec("P")

plot_option = click.option("--plot", type=FILE, help="Draw a plot in a .png, .pdf or .svg file.")
log_option = click.option(
    "--log/--no-log",
    "is_log",
    default=None,
    help="Draw yields on a logarithmic axis.  [default: if a linear axis would hide most bins]",
)
error_option = click.option(
    "--error",
    type=click.Choice(["replicas", "influence", "paper"]),
    help="How the error of Q is found.  [default: replicas if the run made any, else influence]",
)


def takes_query(function: Command) -> Command:
    """Give a command the variables and options that say what to measure, as one `query`. The
    command must also have --plot and --log."""

    @functools.wraps(function)
    def command(*arguments: Any, **options: Any) -> Any:
        from qfactor_cli.analysis.query import Query

        variables = options.pop("variables")
        binning = parse_bins(variables, *map(options.pop, ("bins", "ranges", "edges")))
        names = "weight", "component", "relative_to", "means", "select", "error", "corrected"
        query = Query(variables, *binning, **{name: options.pop(name) for name in names})
        if options["is_log"] and options["plot"] is None:
            raise InputError(
                "--log changes only the picture. Add --plot. For uneven bins, use --edges."
            )
        return function(*arguments, query=query, **options)

    for option in (
        click.option("--select", metavar="EXPR", help="Count only the events that pass."),
        error_option,
        click.option(
            "--mean",
            "means",
            multiple=True,
            metavar="EXPR",
            help="Give the weighted mean of this expression, in place of the yield. May be "
            "repeated.",
        ),
        click.option(
            "--corrected",
            is_flag=True,
            help="Divide the yields by the detector's efficiency. The config needs `simulation`.",
        ),
        click.option("--relative-to", metavar="NAME", help="Divide by this component's result."),
        click.option(
            "--component",
            metavar="NAME",
            help="Measure this component alone. Q and sQ need fit.per_component for that.",
        ),
        click.option(
            "--weight",
            type=click.Choice(list(KINDS)),
            help="The weight to sum. sW and sQ serve in any variable but the reference, and sW is "
            "the more precise. The background's weight is 1 − Q.  [default: analysis.weight, or Q]",
        ),
        click.option(
            "--edges",
            multiple=True,
            metavar="A,B,...",
            help="The edges of uneven bins, in place of --bins and --range. The outer ones may be "
            "-inf and inf.",
        ),
        click.option(
            "--range",
            "ranges",
            nargs=2,
            multiple=True,
            metavar="LO HI",
            help="The ends of the bins. Give it once for each variable.  [default: all values]",
        ),
        click.option(
            "--bins",
            type=int,
            multiple=True,
            metavar="N",
            help="The number of bins. Give it once, or once for each variable.  [default: 20]",
        ),
    ):
        command = option(command)
    return click.argument("variables", metavar="[EXPR [EXPR]]", nargs=-1)(command)


def parse_bins(
    variables: Sequence[str],
    bins: Sequence[int],
    ranges: Sequence[tuple[str, str]],
    edges: Sequence[str],
) -> tuple[list[Any], list[Any]]:
    """Return each variable's bins and range, checked as far as is possible without data."""
    import numpy as np

    from qfactor_cli.analysis.bins import DEFAULT_BINS, make_edges
    from qfactor_cli.config.settings import split_at_commas
    from qfactor_cli.config.values import number

    def parse_numbers(option: str, texts: Iterable[str]) -> list[float]:
        try:
            return [
                float(t) if re.fullmatch(r" *[-+]?inf *", t, re.IGNORECASE) else number(t)
                for t in texts
            ]
        except ValueError as error:
            raise InputError(f"{option}: {error}.") from None

    if (count := len(variables)) > 2:
        raise InputError(f"Give one or two variables, not {count}. Put an expression in quotes.")
    if edges and (bins or ranges):
        raise InputError(
            "--edges takes the place of --bins and --range. Leave out one or the other."
        )
    bins = [*bins] * 2 if len(bins) == 1 and count == 2 else bins
    for option, given in (("--bins", bins), ("--range", ranges), ("--edges", edges)):
        if given and len(given) != count:
            raise InputError(
                f"{option} is given {len(given)} time(s) for {count} variable(s). Give it once for "
                "each variable."
            )
    listed = [parse_numbers("--edges", split_at_commas(text)) for text in edges]
    all_bins: list[Any] = [*listed, *bins] or [DEFAULT_BINS] * count
    limits: list[Any] = [parse_numbers("--range", pair) for pair in ranges] or [None] * count
    for variable, *binning in zip(variables, all_bins, limits, strict=True):
        make_edges(variable, np.arange(2.0), *binning)
    return all_bins, limits


def bin_columns(measured: "Measurement", **others: Any) -> dict[str, Sequence[Any]]:
    """Return the table's columns: any averaged expression, each bin's edges, events, value and
    error, and the `others`. The last axis runs fastest.

    Each of the `others` has a value for every row or bin, or one for all. None is left out.
    """
    import numpy as np

    prefixes = ("x_", "y_") if len(measured.edges) == 2 else ("",) * len(measured.edges)
    cells = itertools.product(*(itertools.pairwise(edges.tolist()) for edges in measured.edges))
    ends = zip(*(itertools.chain(*cell) for cell in cells), strict=True)
    names = (prefix + end for prefix in prefixes for end in ("low", "high"))
    repeats = len(measured.expressions) or 1
    columns: dict[str, Sequence[Any]] = {}
    if measured.expressions:
        columns["quantity"] = np.repeat(measured.expressions, measured.n_events.size).tolist()
    columns |= {name: edges * repeats for name, edges in zip(names, ends, strict=True)}
    numbers = {"n_events": measured.n_events, measured.quantity: measured.values}
    for name, values in (numbers | {"error": measured.errors} | others).items():
        if values is not None:
            columns[name] = np.broadcast_to(values, measured.values.shape).ravel().tolist()
    return columns


def wants_readable(format: str | None) -> bool:
    """Tell whether the table goes to a terminal, with no --format asked for."""
    return format is None and sys.stdout.isatty()


def print_readable(rows: Sequence[Sequence[str]]) -> None:
    """Print a table for a person to read."""
    click.echo("\n".join(aligned(rows)))


def _check_format(
    context: click.Context, option: click.Parameter, format: str | None
) -> str | None:
    """Refuse a binary --format if stdout cannot take it, before any work is done."""
    if format not in (None, "csv"):
        from qfactor_cli.output.targets import check_stdout

        check_stdout(format, [])
    return format


format_option = click.option(
    "--format",
    type=click.Choice(["csv", "arrow", "parquet"]),
    callback=_check_format,
    help="The format of the table on stdout.  [default: csv, or aligned on a terminal]",
)


def print_table(headings: Iterable[str], rows: Iterable[Iterable[Any]], format: str | None) -> None:
    """Write a table to stdout, as csv, arrow or parquet."""
    if format in (None, "csv"):
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(headings)
        writer.writerows(rows)
        return
    import pyarrow as pa
    import pyarrow.parquet as pq

    from qfactor_cli.files import standard_output

    table = pa.table([*map(pa.array, zip(*rows, strict=True))], names=list(headings))
    opener = pq.ParquetWriter if format == "parquet" else pa.ipc.new_stream
    with opener(sink := pa.BufferOutputStream(), table.schema) as binary:
        binary.write_table(table)
    with standard_output() as stream:
        stream.write(sink.getvalue())


@contextmanager
def analysing(
    request: Request, *, force: bool, **destinations: str | None
) -> Iterator[tuple["Config", "Dataset"]]:
    """Open the config and its input, for a command that analyses weights. Refuse any of the
    `destinations`, which are paths by their options' names, that must not be written."""
    if request.output and Path(request.output).suffix.lower() in (".png", ".pdf", ".svg", ".html"):
        raise InputError(
            f"--output {request.output}: that option names the weights that `qfactor run` wrote. "
            "Name a picture with --plot, and a report with --html."
        )
    with request.opened() as (config, _):
        from qfactor_cli.analysis.saving import check_destinations
        from qfactor_cli.io.dataset import open_input

        dataset = open_input(config)
        check_destinations(destinations, config, dataset, request.protected, force=force)
        yield config, dataset


def render_for(
    path: str, draw: Callable[Concatenate["Figure", P], None], *args: P.args, **kwargs: P.kwargs
) -> bytes:
    """Return the bytes of the plot that `draw` makes, in the format of the path's suffix."""
    from qfactor_cli.plots.canvas import render

    return render(lambda figure: draw(figure, *args, **kwargs), Path(path).suffix)


def save(contents: dict[str, bytes]) -> None:
    """Write the bytes of each file, given by its path, and say so."""
    from qfactor_cli.files import write_files

    write_files(contents)
    for path in contents:
        log.info("Wrote %s", path)
