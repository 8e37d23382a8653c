from pathlib import Path

import pytest
import uproot
from matplotlib.figure import Figure

from qfactor_cli.errors import InputError


@pytest.mark.parametrize("name", ["h.png", "h.pdf", "h.svg", "h.root"])
def test_only_our_own_files_are_replaced(run, command, name):
    arguments = ["hist", run.config, "phi", "--root" if name == "h.root" else "--plot", name]
    command(*arguments)
    first = Path(name).read_bytes()
    command(*arguments, "--bins", 3)
    assert Path(name).read_bytes() != first

    if name == "h.root":
        with uproot.update(name) as file:
            file["note"] = "added by its owner"
    else:
        Figure().savefig(name)
    theirs = Path(name).read_bytes()
    with pytest.raises(InputError, match="--force"):
        command(*arguments)
    assert Path(name).read_bytes() == theirs
    command(*arguments, "--force")
    assert Path(name).read_bytes() != theirs


@pytest.mark.parametrize("kept", ["events.parquet", "q.parquet", "config.yaml"])
@pytest.mark.parametrize(
    "arguments",
    [
        ["hist", "phi", "--root", "link.root"],
        ["inspect", "--entry", 50, "--plot", "link.png"],
        ["report", "--html", "link.html"],
        ["scan", "--vary", "neighbours.n_c=50", "--plot", "link.pdf"],
    ],
)
def test_the_files_of_the_run_are_never_replaced(run, command, kept, arguments):
    Path(arguments[-1]).symlink_to(run.config.parent / kept)
    with pytest.raises(InputError, match="never overwritten"):
        command(arguments[0], run.config, *arguments[1:], "--force")


def test_a_folder_is_no_destination(run, command):
    Path("h.png").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        command("hist", run.config, "phi", "--plot", "h.png", "--force")
