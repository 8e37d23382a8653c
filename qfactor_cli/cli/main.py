"""The `qfactor` command, and how it ends."""

import gc
import io
import os
import signal
import sys
from typing import NoReturn

import click

from qfactor_cli.cli import farm, hist, init, inspect, report, run, scan, toy
from qfactor_cli.cli.console import discard, reopen_closed_streams, say
from qfactor_cli.errors import explain, full_traceback, is_debugging
from qfactor_cli.io.remote.downloads import keeping_downloads
from qfactor_cli.messages import collecting
from qfactor_cli.version import __version__

INTERRUPTED = 130
# Our parallelism is the workers'. These libraries would each add a thread for every core.
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class _InOrderOfWork(click.Group):
    """A group whose help lists the commands as they were added, not by name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_InOrderOfWork, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="qfactor")
def qfactor() -> None:
    """Give each event its probability of being signal, by the Q-factor method of Williams, Bellis
    and Meyer (arXiv:0804.3382).

    Start with `qfactor init FILE`, which writes a config for your data. Then `run` computes the
    weights, and `report` shows whether you can trust them. Each command has its own --help.

    Data goes to stdout and messages go to stderr. A file named - means stdin or stdout. Set
    QFACTOR_DEBUG=1 to see the traceback behind an error.

    \b
    Exit codes:
      0    The command is done.
      1    The run failed.
      2    The options, the config or the input are wrong.
      130  The command was interrupted.
    """


@click.command()
@click.option("--markdown", is_flag=True, help="Print the config reference instead.")
def schema(markdown: bool) -> None:
    """Print the config's JSON Schema, for editors."""
    from qfactor_cli.config_export.json_schema import schema_text
    from qfactor_cli.config_export.reference import reference_text

    click.echo((reference_text() if markdown else schema_text()).encode(), nl=False)


for _command in (
    toy.toy,
    init.init,
    run.check,
    run.run,
    run.merge,
    farm.submit,
    farm.status,
    hist.hist,
    inspect.inspect,
    report.report,
    scan.scan,
    schema,
    farm.farm_job,
):
    qfactor.add_command(_command)


def _show_traceback(error: BaseException) -> None:
    if is_debugging():
        say(full_traceback(error))


def _stop(error: BaseException, message: str, code: int) -> NoReturn:
    """Print the message for an error, and exit with this code."""
    _show_traceback(error)
    say(message)
    try:
        sys.stdout.flush()
    except OSError:
        discard(sys.stdout)
    sys.exit(code)


def main() -> None:
    """Run the command line, and turn any failure into a short message and an exit code."""
    reopen_closed_streams()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Not every locale has the Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    for variable in THREAD_VARIABLES:
        os.environ[variable] = "1"
    # Importing pyarrow would start a thread for an allocator that it does not use.
    os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
    # A scheduler's or a shell's kill then unwinds like Ctrl-C, and leaves no temporary file.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(ending) == signal.SIG_DFL:
            signal.signal(ending, signal.default_int_handler)
    # Importing the libraries makes a million objects, and none of them is garbage.
    gc.set_threshold(200_000, 50)
    try:
        code = _invoke()
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has all it wants.
        discard(sys.stdout)
        code = 0
    except (KeyboardInterrupt, click.Abort) as error:
        message = "Interrupted. A run goes on from where it stopped if you repeat it."
        _stop(error, message, INTERRUPTED)
    except click.ClickException as error:
        _show_traceback(error)
        error.show()
        # Within a command, click has a subclass for every misuse except surplus arguments.
        has_surplus = type(error) is click.UsageError and error.ctx and error.ctx.parent
        if has_surplus and "--input" in sys.argv:
            say("For several inputs, quote the pattern or repeat --input.")
        code = error.exit_code
    except Exception as error:
        explained = explain(error)
        _stop(error, f"Error: {explained}", explained.exit_code)
    gc.freeze()
    sys.exit(code)


def _invoke() -> int:
    """Run the command and return its exit code. A closed pipe and Ctrl-C reach the caller."""
    if "_QFACTOR_COMPLETE" in os.environ:
        qfactor.main(prog_name="qfactor")
    try:
        # One command says each warning once, however often it meets the cause.
        with (
            collecting(),
            keeping_downloads(),
            qfactor.make_context("qfactor", sys.argv[1:]) as context,
        ):
            qfactor.invoke(context)
    except click.exceptions.Exit as ending:
        return ending.exit_code
    return 0
