"""What an output records about its run."""

from collections.abc import Mapping
from typing import Any

from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.provenance.identity import Identity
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
