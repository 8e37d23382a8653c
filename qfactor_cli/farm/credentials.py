"""Finding the user's grid proxy and token for XRootD. Jobs get the paths, never the content."""

import os
from pathlib import Path

from qfactor_cli.config.load import change_paths
from qfactor_cli.config.schema import Config
from qfactor_cli.io.locations import is_xrootd

PROXY, TOKEN, TOKEN_TEXT = "X509_USER_PROXY", "BEARER_TOKEN_FILE", "BEARER_TOKEN"
UNSHARED_FOLDERS = ("/tmp", "/var/tmp", "/run", "/dev/shm")


def is_unshared(path: Path) -> bool:
    """Tell whether the path is in a folder, such as /tmp, that other machines cannot see."""
    return any(path.resolve().is_relative_to(folder) for folder in UNSHARED_FOLDERS)


def needs_credentials(config: Config) -> bool:
    """Tell whether the config names any file on an XRootD server."""
    paths: list[str] = []

    def record_path(path: str) -> str:
        paths.append(path)
        return path

    change_paths(config.resolved(), record_path)
    return any(map(is_xrootd, paths))


def credential_files(config: Config) -> dict[str, Path]:
    """Return the proxy and token files that jobs may need, by their environment variable."""
    if not needs_credentials(config):
        return {}
    user = os.getuid()
    usual = {
        PROXY: [f"/tmp/x509up_u{user}"],
        TOKEN: [f"{os.environ.get('XDG_RUNTIME_DIR', '/tmp')}/bt_u{user}", f"/tmp/bt_u{user}"],
    }
    files = {}
    for variable, places in usual.items():
        paths = map(Path, [os.environ[variable]] if os.environ.get(variable) else places)
        if path := next(filter(os.path.isfile, paths), None):
            files[variable] = path.absolute()
    return files
