"""The arguments and options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from qfactor_cli.cli.console import show_messages
from qfactor_cli.cli.request import Request
from qfactor_cli.messages import log
from qfactor_cli.run.cores import allowed_cores

Command = Callable[..., Any]

MAX_CHUNKS = 100_000

workers_option = click.option(
    "--workers",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="The number of cores to use.  [default: all that are allowed here]",
)
format_option = click.option(
    "--format",
    type=click.Choice(["root", "parquet", "arrow", "csv"]),
    help="The output's format.  [default: by its suffix; csv on stdout]",
)
force_option = click.option(
    "--force", is_flag=True, help="Overwrite a file that qfactor did not write."
)
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the outcome as JSON.")
work_dir_option = click.option(
    "--work-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where to keep unfinished work.  [default: OUTPUT.qfactor-work]",
)


def work_dir_words(work_dir: Path | None) -> list[str]:
    return [] if work_dir is None else ["--work-dir", str(work_dir)]


def takes_config(command: Command) -> Command:
    """Give a command CONFIG, --set, --input, --output and --quiet, as its first argument."""

    @click.argument("config", type=click.Path(allow_dash=True, readable=False))
    @click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="KEY.PATH=VALUE",
        help="Change a config key, as in neighbours.n_c=200. May be repeated.",
    )
    @click.option(
        "--input",
        "inputs",
        multiple=True,
        type=click.Path(allow_dash=True, readable=False),
        help="Use this input in place of input.files. May be repeated.",
    )
    @click.option(
        "--output",
        "-o",
        type=click.Path(allow_dash=True, readable=False),
        help="Use this file of weights in place of output.file.",
    )
    @quiet_option
    @functools.wraps(command)
    def wrapper(
        config: str,
        settings: tuple[str, ...],
        inputs: tuple[str, ...],
        output: str | None,
        quiet: bool,
        **options: Any,
    ) -> Any:
        show_messages(quiet=quiet)
        if (wanted := options.get("workers")) and (allowed := allowed_cores(wanted)) < wanted:
            log.info("--workers %d: using %d, as no more cores are allowed here.", wanted, allowed)
            options["workers"] = allowed
        return command(Request(config, settings, inputs, output, quiet), **options)

    return wrapper
