"""The options that several commands take, and the config and the job that they name."""

import functools
import gc
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qfactor_cli.cli.console import show_messages
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.messages import log
from qfactor_cli.run.cores import allowed_cores

if TYPE_CHECKING:
    from qfactor_cli.config.schema import Config
    from qfactor_cli.run.job import Job

_STDIN, _STDOUT_NAMES = "/dev/stdin", ("/dev/stdout", "/dev/fd/1")
Command = Callable[..., Any]

MAX_CHUNKS = 100_000
FILE = click.Path(allow_dash=True, readable=False)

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


@dataclass(frozen=True)
class Request:
    """A config file, with the changes that the command line makes to it."""

    path: str
    settings: tuple[str, ...]
    inputs: tuple[str, ...]
    output: str | None
    quiet: bool

    def load(self) -> "Config":
        """Read the config, and apply --set, --input and --output."""
        from qfactor_cli.config.load import load_config

        output = "-" if self.output in _STDOUT_NAMES else self.output
        return load_config(self.path, settings=self.settings, inputs=self.inputs, output=output)

    @property
    def protected(self) -> list[str]:
        """The files that nothing may overwrite: the config, and any file redirected to stdin."""
        return [self.path, *([_STDIN] if Path(_STDIN).is_file() else [])]

    def command(self, name: str, *extra: str) -> str:
        """Return another qfactor command on the same config, to paste into a shell."""
        words = ["qfactor", name, self.path]
        for flag, values in (("--set", self.settings), ("--input", self.inputs)):
            words += [word for value in values for word in (flag, value)]
        return shlex.join([*words, *(["--output", self.output] if self.output else []), *extra])

    @contextmanager
    def opened(self) -> Iterator[tuple["Config", dict[str, str]]]:
        """Give the config, with each piped input copied to a file, since the readers must seek.
        Also give the name of the pipe that each copy stands for."""
        config = self.load()
        if self.path == "-" and "-" in config.input.files:
            raise InputError("The config and the input cannot both come from stdin.")
        pipes = {name for name in config.input.files if _is_pipe(name)}
        with ExitStack() as stack:
            copies = {name: _copy_pipe(name, _temporary_folder(stack)) for name in pipes}
            files = [copies.get(name, name) for name in config.input.files]
            changed = config.input.model_copy(update={"files": files})
            aliases = {copy: name for name, copy in copies.items()}
            try:
                yield config.model_copy(update={"input": changed}), aliases
            except QFactorError as error:
                for name, copy in copies.items():
                    error.args = (str(error).replace(copy, "stdin" if name == "-" else name),)
                raise

    @contextmanager
    def job(
        self, *, work_dir: Path | None = None, keep_work: bool = False, **options: Any
    ) -> Iterator["Job"]:
        """Give the config's job. With `keep_work`, its work folder outlasts this command."""
        with self.opened() as (config, aliases), ExitStack() as stack:
            from qfactor_cli.run.job import Job

            # This spares the garbage collector a walk over all that has been imported.
            gc.freeze()
            if work_dir is None and config.output.file == "-":
                work_dir = self._usual_work_dir() if keep_work else _temporary_folder(stack)
            root = work_dir and work_dir.absolute()
            yield Job(config, work_dir=root, protected=self.protected, aliases=aliases, **options)

    def _usual_work_dir(self) -> Path:
        """Return the work folder of the config's output, where `merge --output -` finds chunks."""
        from qfactor_cli.run.work import folder_beside

        file = replace(self, output=None).load().output.file if Path(self.path).is_file() else None
        if file is None or file == "-":
            raise InputError(
                "With the output on stdout, the chunks need a folder. Give --work-dir DIR."
            )
        return folder_beside(file)


def _temporary_folder(stack: ExitStack) -> Path:
    folder = tempfile.TemporaryDirectory(prefix="qfactor-", ignore_cleanup_errors=True)
    return Path(stack.enter_context(folder))


def _is_pipe(name: str) -> bool:
    try:
        return name == "-" or Path(name).is_fifo()
    except OSError:
        return False


def _copy_pipe(name: str, folder: Path) -> str:
    """Copy a pipe, or stdin for `-`, to a file in this folder, and return the file's path."""
    if name == "-" and sys.stdin.isatty():
        raise InputError("The input is stdin, but nothing is piped in. Pipe a file, or name one.")
    with (
        open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as source,
        (folder / "stdin").open("wb") as copy,
    ):
        shutil.copyfileobj(source, copy)
    return copy.name


def work_dir_words(work_dir: Path | None) -> list[str]:
    """Return the words that repeat --work-dir in another command, if it was given."""
    return [] if work_dir is None else ["--work-dir", str(work_dir)]


def takes_config(command: Command) -> Command:
    """Give a command CONFIG, --set, --input, --output and --quiet, as its first argument."""

    @click.argument("config", type=FILE)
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
        type=FILE,
        help="Use this input in place of input.files. May be repeated.",
    )
    @click.option(
        "--output", "-o", type=FILE, help="Use this file of weights in place of output.file."
    )
    @quiet_option
    @functools.wraps(command)
    def call_with_request(
        config: str,
        settings: tuple[str, ...],
        inputs: tuple[str, ...],
        output: str | None,
        quiet: bool,
        **options: Any,
    ) -> Any:
        show_messages(quiet=quiet)
        wanted = options.get("workers")
        if wanted and (allowed := allowed_cores(wanted)) < wanted:
            log.info("--workers %d: using %d, as no more cores are allowed here.", wanted, allowed)
            options["workers"] = allowed
        return command(Request(config, settings, inputs, output, quiet), **options)

    return call_with_request
