"""Writing a toy sample, in any of the output formats."""

import json
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from qfactor_cli.errors import InputError
from qfactor_cli.expressions.arrays import Array
from qfactor_cli.files import Staging, standard_output
from qfactor_cli.io.source import BATCH_BYTES
from qfactor_cli.output import targets
from qfactor_cli.output.content import Content
from qfactor_cli.output.output import open_writer
from qfactor_cli.output.stored import read_record
from qfactor_cli.output.targets import STDOUT, check_writable

TOY_PROGRAM = "qfactor toy"


def check_table_target(file: str, format: str | None, *, force: bool) -> str:
    """Check that a toy sample may be written to `file`, and return the format to write."""
    format = targets.choose_format(file, format)
    if file == STDOUT:
        targets.check_stdout(format, [])
    else:
        check_writable("toy", [file], protected=[], is_ours=_is_toy_sample, force=force)
    return format


def _is_toy_sample(path: str) -> bool:
    try:
        return read_record(path, TOY_PROGRAM) is not None
    except InputError:
        return False


def write_table(
    file: str, format: str, columns: Mapping[str, Array], *, tree: str, record: Mapping[str, Any]
) -> None:
    """Write the columns of a toy sample to a file or stdout, with `record` as its provenance."""
    types = {name: values.dtype for name, values in columns.items()}
    is_pipe = file == STDOUT
    content = Content(types, None, tree, json.dumps({"program": TOY_PROGRAM, **record}), is_pipe)
    rows = len(next(iter(columns.values())))
    step = BATCH_BYTES // sum(kind.itemsize for kind in types.values())
    with closing(Staging()) as staging:
        with (
            standard_output() if is_pipe else staging.create(file) as stream,
            open_writer(format, stream, content) as writer,
        ):
            for start in range(0, rows, step):
                batch = {name: values[start : start + step] for name, values in columns.items()}
                writer.append(writer.prepare(batch, None, None))
        staging.commit()
