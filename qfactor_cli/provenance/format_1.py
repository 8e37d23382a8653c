"""Reading the record of format version 1, which qfactor 0.1.0 wrote.

It lists every input in every file, and keeps the rest under `identity`, by English phrases.
"""

from qfactor_cli.provenance.identity import INPUT, describe_function, digest
from qfactor_cli.provenance.record import Record, describe_chain

_TEMPLATE, _FUNCTION = "the template of ", "the function of "


def run_of(record: Record) -> str:
    return digest(record["identity"])


def upgraded(record: Record) -> Record:
    """With the fields of today's format. `format_version` still says which one the file has."""
    parts = record["identity"]
    # A file was [fingerprint, tree, time], and then its folders' keys if it had any.
    inputs = [
        file | {"chain": INPUT, "number": number, "folder_keys": dict(*part[3:])}
        for number, (file, part) in enumerate(
            zip(record["inputs"], parts["the input"], strict=True)
        )
    ]
    return {name: value for name, value in record.items() if name != "identity"} | {
        "run": run_of(record),
        "inputs": inputs,
        "chains": {INPUT: describe_chain(inputs)},
        "templates": {
            name.removeprefix(_TEMPLATE): digest([[*file[:2], dict(*file[3:])] for file in part])
            for name, part in parts.items()
            if name.startswith(_TEMPLATE)
        },
        "functions": {
            name.removeprefix(_FUNCTION): describe_function(*part)
            for name, part in parts.items()
            if name.startswith(_FUNCTION)
        },
    }
