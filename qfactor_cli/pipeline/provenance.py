"""What an output records about its run, and whether that is still what is asked for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.stored import read_provenance
from qfactor_cli.pipeline.identity import Identity
from qfactor_cli.version import FORMAT_VERSION, __version__


def describe_run(
    config: Config, dataset: Dataset, identity: Identity, aliases: Mapping[str, str]
) -> dict[str, Any]:
    resolved = config.resolved()
    change_paths(resolved, lambda path: aliases.get(path, path))
    inputs = [
        {
            "name": aliases.get(source.location, source.location),
            "tree": source.tree,
            "rows": source.rows,
            "fingerprint": identity.files[source.location],
        }
        for source in dataset.sources
    ]
    return {
        "program": "qfactor",
        "version": __version__,
        "format_version": FORMAT_VERSION,
        "config": resolved,
        "inputs": inputs,
        "identity": identity.parts,
    }


def finished_run(paths: Sequence[str], config: Config, identity: Identity) -> dict[str, Any] | None:
    """The provenance of these outputs, if each is whole and is what a run would write now."""
    wanted, found = config.resolved()["output"] | {"file": ""}, None
    for position, path in enumerate(paths):
        if path == "-" or not Path(path).is_file() or (found := read_provenance(path)) is None:
            return None
        try:
            record = found["output"]
            if (
                found["identity"] != identity.parts
                or found["config"]["output"] | {"file": ""} != wanted
                or (record["source"] != position and (len(paths) > 1 or record["source"]))
            ):
                return None
            with Dataset([path], record["tree"]) as written:
                if written.rows != record["rows"]:
                    return None
        except (InputError, KeyError, TypeError):
            return None
    return found
