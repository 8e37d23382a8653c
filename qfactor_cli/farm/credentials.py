"""Where the user keeps what XRootD's client logs in with. Jobs get the paths, never the content."""

import os
from pathlib import Path

from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config
from qfactor_cli.io.locations import is_xrootd

PROXY, TOKEN, TOKEN_TEXT = "X509_USER_PROXY", "BEARER_TOKEN_FILE", "BEARER_TOKEN"
# Each machine has its own of these.
UNSHARED_FOLDERS = ("/tmp", "/var/tmp", "/run", "/dev/shm")


def is_unshared(path: Path) -> bool:
    return any(path.resolve().is_relative_to(folder) for folder in UNSHARED_FOLDERS)


def needs_credentials(config: Config) -> bool:
    paths: list[str] = []

    def note(path: str) -> str:
        paths.append(path)
        return path

    change_paths(config.resolved(), note)
    return any(map(is_xrootd, paths))


def credential_files(config: Config) -> dict[str, Path]:
    """Those that preparing and merging may need, by the variable that names each to the client."""
    if not needs_credentials(config):
        return {}
    user = os.getuid()
    usual = {
        PROXY: [f"/tmp/x509up_u{user}"],
        TOKEN: [f"{os.environ.get('XDG_RUNTIME_DIR', '/tmp')}/bt_u{user}", f"/tmp/bt_u{user}"],
    }
    found = {}
    for variable, places in usual.items():
        paths = map(Path, [os.environ[variable]] if os.environ.get(variable) else places)
        if path := next(filter(os.path.isfile, paths), None):
            found[variable] = path.absolute()
    return found
