import os
import shutil
import signal
import threading
import time
from email.utils import formatdate
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from qfactor_cli import load, toy
from qfactor_cli.errors import InputError, QFactorError
from qfactor_cli.io.remote import retry as patience
from qfactor_cli.provenance.fingerprint import fingerprint
from tests.io.servers import http_server
from tests.io.support import FORMATS, FORMS, PLAIN, arrays, read, write
from tests.run.support import assert_right, ending_of, job_of, started, toy_job, wait_until
from tests.support import QFACTOR, qfactor, write_job

BUSY = (503, {})


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(patience, "FIRST_PAUSE", 1e-5)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(patience, "PATIENCE", 0.01)


@pytest.fixture
def server(tmp_path):
    with http_server(tmp_path) as server:
        yield server


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("fault", [None, BUSY, "cut", "hang up"])
def test_every_format_is_read_from_a_server(server, tmp_path, has_ranges, fault):
    server.has_ranges, server.fault = has_ranges, lambda n: None if n % 3 else fault
    names = [write(tmp_path / f"a.{suffix}", mode="copy").name for suffix in FORMATS]
    shutil.copy(FORMS / "rntuple.root", tmp_path)
    url = server.url
    for name in [*names, "rntuple.root", "a.root:events"]:
        assert_array_equal(read(f"{url}/{name}", "mass", threads=2), arrays(PLAIN)["mass"])
    assert fingerprint(f"{url}/a.root") == "sampled:" + fingerprint(str(tmp_path / "a.root"))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("qfactor")]


def test_a_missing_file_is_named_at_once(server):
    with pytest.raises(InputError, match=r"absent\.root.*404"):
        read(f"{server.url}/absent.root", "mass")
    assert server.requests == 1


def test_with_every_sixth_request_refused_the_output_is_the_local_one(server, tmp_path):
    config = toy_job(tmp_path)
    server.fault = lambda number: None if number % 6 else BUSY
    job_of(config, f"input.files={server.url}/events.parquet").run()
    assert server.requests > 12
    assert_right(config)


@pytest.mark.parametrize("as_date", [False, True])
def test_pauses_grow_and_a_servers_own_is_kept(server, tmp_path, monkeypatch, as_date):
    pauses, asked = [], formatdate(time.time() + 200, usegmt=True) if as_date else "200"
    monkeypatch.setattr(patience, "FIRST_PAUSE", 1 / 60)
    monkeypatch.setattr(patience.time, "sleep", pauses.append)
    server.fault = {1: BUSY, 2: (502, {}), 3: (429, {"Retry-After": asked}), 4: BUSY}.get
    write(tmp_path / "a.csv", mode="copy")
    read(f"{server.url}/a.csv", "mass")
    assert pauses == pytest.approx([0.5, 1, 200, 4], rel=0.2)
    server.fault = lambda _: (503, {"Retry-After": "7200"})
    with pytest.raises(QFactorError, match="asks for a pause of 7200 s"):
        read(f"{server.url}/a.csv", "mass")


@pytest.mark.usefixtures("impatient")
def test_a_server_that_goes_after_the_fits_is_exit_1_and_they_are_kept(server, tmp_path, caplog):
    config, remote = toy_job(tmp_path), f"input.files={server.url}/events.parquet"
    job = job_of(config, remote)
    server.fault = lambda _: BUSY if job.folder.divisions() else None
    with pytest.raises(QFactorError, match=r"events\.parquet.*503.*work is kept") as caught:
        job.run()
    assert caught.value.exit_code == 1
    server.fault = lambda _: None
    caplog.set_level("INFO", "qfactor")
    job_of(config, remote).run()
    assert "Resuming: 1,483 of 1,483" in caplog.text
    assert_right(config)


def test_a_silent_server_is_given_up(server, monkeypatch):
    monkeypatch.setenv("QFACTOR_REMOTE_TIMEOUT", "0.1")
    server.fault = lambda _: "silence"
    with pytest.raises(QFactorError, match=r"no answer in 0\.1 s|timed out") as caught:
        read(f"{server.url}/a.root", "mass")
    assert caught.value.exit_code == 1
    monkeypatch.setenv("QFACTOR_REMOTE_TIMEOUT", "soon")
    with pytest.raises(InputError, match="needs a number of seconds"):
        read(f"{server.url}/a.root", "mass")


def test_ctrl_c_ends_the_wait(server, tmp_path, monkeypatch):
    monkeypatch.setenv("QFACTOR_REMOTE_TIMEOUT", "3600")
    server.fault = lambda _: "silence"
    with started([*QFACTOR, "run", toy_job(tmp_path), "--input", f"{server.url}/a.root"]) as run:
        wait_until(lambda: server.requests)
        run.send_signal(signal.SIGINT)
        assert ending_of(run)[0] == 130


def test_other_protocols_go_through_fsspec_and_are_tried_again(tmp_path, monkeypatch):
    system, calls = fsspec.filesystem("memory"), []
    system.pipe("/store/a.root", write(tmp_path / "a.root", mode="copy").read_bytes())
    real = type(system).cat_file

    def flaky(*arguments, **options):
        calls.append(options)
        if len(calls) % 2:
            raise ConnectionResetError
        return real(*arguments, **options)

    monkeypatch.setattr(type(system), "cat_file", flaky)
    assert_array_equal(read("memory://store/a.root", "mass"), arrays(PLAIN)["mass"])
    assert len(calls) > 2
    with pytest.raises(InputError, match="Install fsspec's package"):
        read("nonesuch://store/a.root", "mass")


@pytest.fixture
def large(tmp_path):
    """A job whose input is too large for its fingerprint to cover all of it."""
    columns = toy.generate(300, 300)
    padding = np.random.default_rng(0).random((600, 1200)).tolist()
    return write_job(tmp_path, columns | {"padding": padding})


@pytest.mark.parametrize("changes_at", [0, 2])
def test_a_change_of_the_etag_stops_the_run(server, large, changes_at):
    server.etag = lambda number: "a"
    job = job_of(large, f"input.files={server.url}/events.parquet")
    job.prepare()
    last = server.requests + changes_at
    server.etag = lambda number: "a" if number <= last else "b"
    with pytest.raises(QFactorError, match="changed"):
        job.run()
    assert not large.with_name("q.parquet").exists()


def test_mirrors_that_differ_are_refused_and_a_new_version_is_no_match(server, large):
    url = f"{server.url}/events.parquet"
    server.etag = lambda number: "ab"[number % 2]
    with pytest.raises(InputError, match="mirrors differ"):
        read(url, "m3pi")
    server.etag = lambda number: "a"
    job_of(large, f"input.files={url}").run()
    assert len(load(large, settings=f"input.files={url}")) == 600
    server.etag = lambda number: "b"
    with pytest.raises(InputError, match="another version of"):
        load(large, settings=f"input.files={url}")


@pytest.mark.parametrize("answer", ["whole", "no size"])
@pytest.mark.parametrize("first", [1, 2, 4])
def test_every_legal_answer_to_a_range_is_understood(server, tmp_path, answer, first):
    server.fault = lambda number: answer if number >= first else None
    shutil.copy(PLAIN, tmp_path)
    assert_array_equal(read(f"{server.url}/plain.root", "mass"), arrays(PLAIN)["mass"])
    assert server.requests >= first


def test_a_command_downloads_a_file_once(server, tmp_path):
    config, server.has_ranges = toy_job(tmp_path), False
    url = f"{server.url}/events.parquet"
    qfactor("run", config, "--input", url, "--set", "output.mode=copy", env=os.environ)
    assert server.downloads == 1


def test_long_pauses_do_not_use_up_the_time_and_dates_are_in_gmt(server, tmp_path, monkeypatch):
    pauses = []
    clock = SimpleNamespace(sleep=pauses.append, monotonic=lambda: sum(pauses))
    monkeypatch.setattr(patience, "time", clock)
    date = time.asctime(time.gmtime(time.time() + 200))
    server.fault = {1: (429, {"Retry-After": "100"}), 2: (503, {"Retry-After": date}), 3: BUSY}.get
    shutil.copy(PLAIN, tmp_path)
    try:
        with monkeypatch.context() as zone:
            zone.setenv("TZ", "JST-9")
            time.tzset()
            read(f"{server.url}/plain.root", "mass")
    finally:
        time.tzset()
    assert pauses == pytest.approx([100, 200, 0], abs=20)
    server.fault = lambda _: (429, {"Retry-After": "100"})
    with pytest.raises(QFactorError, match="It failed for 600 s"):
        read(f"{server.url}/plain.root", "mass")
