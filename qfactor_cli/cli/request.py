"""The config and the job that a command line names."""

import gc
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qfactor_cli.errors import InputError, QFactorError

if TYPE_CHECKING:
    from qfactor_cli.config.schema import Config
    from qfactor_cli.run.job import Job

_STDIN, _STDOUT_NAMES = "/dev/stdin", ("/dev/stdout", "/dev/fd/1")


@dataclass(frozen=True)
class Request:
    """A config with the command line's changes."""

    path: str
    settings: tuple[str, ...]
    inputs: tuple[str, ...]
    output: str | None
    quiet: bool

    def load(self) -> "Config":
        from qfactor_cli.config.load import load_config

        output = "-" if self.output in _STDOUT_NAMES else self.output
        return load_config(self.path, settings=self.settings, inputs=self.inputs, output=output)

    @property
    def protected(self) -> list[str]:
        """The config, and any file that stdin is redirected from."""
        return [self.path, *([_STDIN] if Path(_STDIN).is_file() else [])]

    def command(self, name: str, *extra: str) -> str:
        """Another command on the same config, to paste into a shell."""
        words = ["qfactor", name, self.path]
        for flag, values in (("--set", self.settings), ("--input", self.inputs)):
            words += [word for value in values for word in (flag, value)]
        return shlex.join([*words, *(["--output", self.output] if self.output else []), *extra])

    @contextmanager
    def opened(self) -> Iterator[tuple["Config", dict[str, str]]]:
        """The config, with any input from a pipe copied to a file, as readers need to seek; and
        the names that those copies stand for."""
        config = self.load()
        if self.path == "-" and "-" in config.input.files:
            raise InputError("The config and the input cannot both come from stdin.")
        pipes = {name for name in config.input.files if _is_pipe(name)}
        with ExitStack() as stack:
            copies = {name: _spool(name, _temporary_folder(stack)) for name in pipes}
            files = [copies.get(name, name) for name in config.input.files]
            changed = config.input.model_copy(update={"files": files})
            try:
                yield (
                    config.model_copy(update={"input": changed}),
                    {v: k for k, v in copies.items()},
                )
            except QFactorError as error:
                for name, copy in copies.items():
                    error.args = (str(error).replace(copy, "stdin" if name == "-" else name),)
                raise

    @contextmanager
    def job(
        self, *, work_dir: Path | None = None, shared: bool = False, **options: Any
    ) -> Iterator["Job"]:
        """A job that is `shared` among commands needs a work folder that outlasts this one."""
        with self.opened() as (config, aliases), ExitStack() as stack:
            from qfactor_cli.run.job import Job

            # Spares the collector a walk over all that has been imported.
            gc.freeze()
            if work_dir is None and config.output.file == "-":
                work_dir = self._usual_work_dir() if shared else _temporary_folder(stack)
            root = work_dir and work_dir.absolute()
            yield Job(config, work_dir=root, protected=self.protected, aliases=aliases, **options)

    def _usual_work_dir(self) -> Path:
        """That of the config's own output, so that `merge --output -` finds the chunks."""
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


def _spool(name: str, folder: Path) -> str:
    if name == "-" and sys.stdin.isatty():
        raise InputError("The input is stdin, but nothing is piped in. Pipe a file, or name one.")
    with (
        open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as source,
        (folder / "stdin").open("wb") as copy,
    ):
        shutil.copyfileobj(source, copy)
    return copy.name
