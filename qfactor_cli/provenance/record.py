"""What an output records about its run. docs/output-files.md lists the fields.

With `{stem}`, each file describes only its part of the inputs and holds a digest of them all, so
that its size does not depend on their number.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.provenance.identity import INPUT, Identity, digest
from qfactor_cli.version import FORMAT_VERSION, __version__

Record = dict[str, Any]

# A finding longer than this, such as the parameters of many groups, is only in a set's first file.
REPEATED_CHARACTERS = 4096
LISTED_ENTRIES = 3
# The last digits of a sum depend on how the events were cut into chunks, and an output must not.
SUMMARY_DIGITS = 9
_TEMPLATE, _FUNCTION = "the template of ", "the function of "
_FUNCTION_FIELDS = ("fingerprint", "name", "values")


def findings(facts: Mapping[str, Any], summary: Mapping[str, Any]) -> Record:
    """Merge what the preparation (`facts`) and the fits (`summary`) found into JSON-like data."""
    rounded = json.loads(
        json.dumps(summary), parse_float=lambda text: float(f"{float(text):.{SUMMARY_DIGITS}g}")
    )
    merged: Record = rounded | json.loads(json.dumps(facts)) | {"warnings": rounded["warnings"]}
    return {name: value for name, value in merged.items() if name not in ("identity", "outputs")}


def describe_inputs(dataset: Dataset, identity: Identity) -> dict[str, list[Record]]:
    """Return a record of each file of the input and of each friend, by their key in the config."""
    chains = {INPUT: dataset.sources} | {friend.key: friend.sources for friend in dataset.friends}
    return {
        chain: [
            {
                "chain": chain,
                "number": number,
                "name": source.location,
                "tree": source.tree,
                "rows": source.rows,
                "fingerprint": identity.files[source.location],
                "folder_keys": identity.folder_keys[chain, source.location],
            }
            | ({"etag": etag} if (etag := identity.etags.get(source.location)) else {})
            for number, source in enumerate(sources)
        ]
        for chain, sources in chains.items()
    }


def content_of(file: Record) -> str:
    """Return a hash of what is read from a recorded input file, whatever its name."""
    return digest([file["fingerprint"], file["tree"] or "", file["rows"], file["folder_keys"]])


def describe_chain(files: Sequence[Record]) -> Record:
    """Return the number of files, the total rows and a hash of the contents of recorded files."""
    rows = sum(file["rows"] for file in files)
    return {"files": len(files), "rows": rows, "digest": digest([*map(content_of, files)])}


def describe_run(
    config: Config,
    dataset: Dataset,
    identity: Identity,
    results: Record,
    *,
    outputs: int,
    aliases: Mapping[str, str],
) -> list[Record]:
    """Return the provenance record for each of the run's `outputs` files.

    `results` comes from `findings`. `aliases` are the names to record for temporary inputs.
    """
    resolved = config.resolved()
    change_paths(resolved, lambda path: aliases.get(path, path))
    if outputs > 1:
        for section in (resolved["input"], *resolved["input"]["friends"]):
            if len(listed := section["files"]) > LISTED_ENTRIES:
                section["files"] = [listed[0], "...", listed[-1]]
    chains = describe_inputs(dataset, identity)
    inputs_by_output: list[list[Record]] = [[] for _ in range(outputs)]
    for files in chains.values():
        for file in files:
            named = file | {"name": aliases.get(file["name"], file["name"])}
            inputs_by_output[file["number"] * outputs // len(files)].append(named)
    origin = {
        "program": "qfactor",
        "version": __version__,
        "format_version": FORMAT_VERSION,
        "run": identity.key,
        "config": resolved,
        "chains": {chain: describe_chain(files) for chain, files in chains.items()},
        "templates": identity.templates,
        "functions": identity.functions,
    }
    if clashes := results.keys() & {*origin, "inputs", "only_in_first", "output"}:
        raise ValueError(f"the record already has the fields {sorted(clashes)}")
    long = [name for name, value in results.items() if len(json.dumps(value)) > REPEATED_CHARACTERS]
    repeated = {name: value for name, value in results.items() if name not in long}
    return [
        origin | {"inputs": inputs} | (repeated | {"only_in_first": long} if number else results)
        for number, inputs in enumerate(inputs_by_output)
    ]


def upgrade_format_1(record: Record) -> Record:
    """Convert a record of format 1 to today's fields, leaving its `format_version` as it is.

    Version 0.1.0 listed every input in every file, and kept the rest under `identity`, by phrases.
    """
    parts = record["identity"]
    # A file was [fingerprint, tree, time], and then its folders' keys if it had any.
    pairs = zip(record["inputs"], parts["the input"], strict=True)
    inputs = [
        file | {"chain": INPUT, "number": number, "folder_keys": dict(*part[3:])}
        for number, (file, part) in enumerate(pairs)
    ]
    return {name: value for name, value in record.items() if name != "identity"} | {
        "run": digest(parts),
        "inputs": inputs,
        "chains": {INPUT: describe_chain(inputs)},
        "templates": {
            name.removeprefix(_TEMPLATE): digest([[*file[:2], dict(*file[3:])] for file in part])
            for name, part in parts.items()
            if name.startswith(_TEMPLATE)
        },
        "functions": {
            name.removeprefix(_FUNCTION): dict(zip(_FUNCTION_FIELDS, part, strict=True))
            for name, part in parts.items()
            if name.startswith(_FUNCTION)
        },
    }
