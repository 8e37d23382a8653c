"""root://, on a real server. Each client is a process of its own, as XRootD's keeps threads."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import uproot

from qfactor_cli.io.locations import expand
from qfactor_cli.toy import generate
from tests.io.servers import relay_to, xrootd_server
from tests.run.support import ending_of, expected, started, wait_until
from tests.support import QFACTOR, assert_identical, qfactor, read_parquet, write_job

pytestmark = pytest.mark.ci

ROWS = 20_000
# The fingerprint takes 4.2 MB, so the tree's baskets are being read when this much has moved.
MIDWAY = 4_400_000


@pytest.fixture(scope="module")
def served():
    with xrootd_server() as (folder, port):
        events = {name: np.array(c) for name, c in generate(ROWS // 2, ROWS // 2, seed=0).items()}
        events = {name: events[name] for name in ("m3pi", "cos_theta", "phi")}
        noise = np.random.default_rng(0).random((297, ROWS), dtype=np.float32)
        wide = events | {f"b{i}": column for i, column in enumerate(noise)}
        with uproot.recreate(folder / "wide.root", compression=None) as file:
            file.mktree("events", {name: column.dtype for name, column in wide.items()})
            for half in (slice(ROWS // 2), slice(ROWS // 2, None)):
                file["events"].extend({name: column[half] for name, column in wide.items()})
        os.utime(folder / "wide.root", (1e9, 1e9))
        yield folder, port, events


@pytest.fixture
def relay(served):
    with relay_to(served[1]) as relay:
        yield relay


@pytest.fixture
def run(served, relay, tmp_path):
    config = write_job(tmp_path, served[2])
    return ["run", config, "--input", f"{relay.url}//wide.root", "--workers", 2]


def test_three_of_300_branches_move_a_third_of_the_file_despite_a_break(served, relay, run):
    breaks = ["hang up"]
    relay.fault = lambda moved: breaks.pop() if moved > MIDWAY and breaks else None
    qfactor(*run)
    assert not breaks
    assert_identical(read_parquet(run[1].parent / "q.parquet"), expected(run[1]))
    assert relay.moved < (served[0] / "wide.root").stat().st_size / 3


@pytest.mark.parametrize("fault", ["hang up", "silence"])
def test_a_server_that_goes_midway_is_exit_1(relay, run, fault):
    relay.fault = lambda moved: fault if moved > MIDWAY else None
    done = qfactor(*run, code=1, env=os.environ | {"QFACTOR_REMOTE_TIMEOUT": "0.7"})
    assert done.stderr.splitlines()[-1].startswith(f"Error: Cannot read '{run[3]}'")


@pytest.mark.parametrize(("after", "sent"), [(0, signal.SIGTERM), (MIDWAY, signal.SIGINT)])
def test_a_signal_ends_the_wait(relay, run, after, sent):
    relay.fault = lambda moved: "silence" if moved > after else None
    with started([*QFACTOR, *run], env=os.environ | {"QFACTOR_REMOTE_TIMEOUT": "3600"}) as process:
        wait_until(lambda: relay.moved > after)
        process.send_signal(sent)
        assert ending_of(process)[0] == 130


def test_patterns_name_the_files_that_they_do_on_a_disk(served):
    folder, port, _ = served
    stems = ["a/1", "a/10", "a/2", "a/.hidden", "a/b/3", "a-b/1"]
    for name in ["a/notes.txt", *(f"{stem}.root" for stem in stems)]:
        (folder / "p" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "p" / name).touch()
    patterns = ["a/*.root", "*/1.root", "**/*.root:DF_*/t", "a/[12].root", "a/1*:t", "a/**"]
    code = (
        "import json, sys; from qfactor_cli.io.locations import expand;"
        "print(json.dumps([expand([pattern]) for pattern in sys.argv[1:]]))"
    )
    server = f"root://127.0.0.1:{port}/"
    urls = [f"{server}/p/{pattern}" for pattern in patterns]
    found = subprocess.run([sys.executable, "-c", code, *urls], stdout=subprocess.PIPE, check=True)
    on_disk = json.dumps([expand([f"{folder}/p/{pattern}"]) for pattern in patterns])
    assert json.loads(found.stdout) == json.loads(on_disk.replace(str(folder), server))


@pytest.mark.parametrize(
    ("path", "message"), [("absent.root", "Check the address"), ("no/*.root", "No file matches")]
)
def test_a_wrong_path_is_bad_input(served, run, path, message):
    run[3] = f"root://127.0.0.1:{served[1]}//{path}"
    assert message in qfactor(*run, code=2).stderr
