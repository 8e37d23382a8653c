"""Writing generated events, which are an input to a run rather than its output."""

import json
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import Array
from qfactor_cli.files import Staging, standard_output
from qfactor_cli.io.source import BATCH_BYTES
from qfactor_cli.output import targets
from qfactor_cli.output.overwriting import check_writable
from qfactor_cli.output.stored import read_record
from qfactor_cli.output.writers.base import Content
from qfactor_cli.output.writers.choice import open_writer

PROGRAM = "qfactor toy"


def check_table_target(file: str, format: str | None, *, force: bool) -> str:
    """Returns the format. Without `force`, only another generated file is replaced."""
    format = targets.choose_format(file, format)
    if file == targets.STDOUT:
        targets.check_stdout(format, [])
    else:
        check_writable("toy", [file], protected=[], is_ours=_is_toy, force=force)
    return format


def _is_toy(path: str) -> bool:
    try:
        return read_record(path, PROGRAM) is not None
    except InputError:
        return False


def write_table(
    file: str, format: str, columns: Mapping[str, Array], *, tree: str, record: Mapping[str, Any]
) -> None:
    types = {name: values.dtype for name, values in columns.items()}
    is_pipe = file == targets.STDOUT
    content = Content(types, None, tree, json.dumps({"program": PROGRAM, **record}), is_pipe)
    rows = len(next(iter(columns.values())))
    step = BATCH_BYTES // sum(kind.itemsize for kind in types.values())
    with closing(Staging()) as staging:
        with (
            standard_output() if is_pipe else staging.create(file) as stream,
            open_writer(format, stream, content) as writer,
        ):
            for start in range(0, rows, step):
                batch = {name: values[start : start + step] for name, values in columns.items()}
                writer.append(writer.prepare(batch, None))
        staging.commit()
