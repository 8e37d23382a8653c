"""Jobs find the user's proxy and token, and no job file holds either. Both are made up here."""

import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from qfactor_cli.farm import credentials
from qfactor_cli.farm.plan import Plan
from qfactor_cli.farm.status import SCHEDULERS
from qfactor_cli.farm.submit import submit
from qfactor_cli.messages import collecting
from tests.farm.dagman import Dag
from tests.run.support import job_of, toy_job

SECRET = "made-up-token"
SHOW = 'echo "$X509_USER_PROXY"; cat "$BEARER_TOKEN_FILE"; exit'


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A folder that only this machine sees, with a proxy and a token."""
    (folder := tmp_path / "own").mkdir()
    (folder / "token").write_text(SECRET)
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=ada -keyout key -out proxy"
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    (folder / "proxy").write_text((folder / "proxy").read_text() + (folder / "key").read_text())
    monkeypatch.setenv("X509_USER_PROXY", str(folder / "proxy"))
    monkeypatch.setenv("BEARER_TOKEN_FILE", str(folder / "token"))
    monkeypatch.setenv("BEARER_TOKEN", SECRET)
    monkeypatch.setattr(credentials, "UNSHARED_FOLDERS", (folder,))
    return folder


def plan_with_remote_friend(folder, **farm):
    """Nothing opens the address."""
    job = job_of(toy_job(folder, farm={"setup": SHOW} | farm))
    plan = Plan.load(Path(submit(job, "htcondor", 1, dry_run=True).files[0]))
    inputs = plan.settings["input"] | {"friends": [{"files": ["root://127.0.0.1//a.root"]}]}
    return replace(plan, settings=plan.settings | {"input": inputs})


@pytest.mark.parametrize("transfer", [False, True])
def test_htcondor_brings_them_to_the_jobs_that_read(tmp_path, own, transfer):
    plan = plan_with_remote_friend(tmp_path / "job", htcondor={"transfer": transfer})
    files = SCHEDULERS["htcondor"].write(plan)
    dag = Dag(files[0])
    assert not any(SECRET in file.read_text() or "KEY" in file.read_text() for file in files)
    assert str(own) not in "".join(file.read_text() for file in files if file.stem == "chunk")
    for node in ("prepare", "merge"):
        job = dag.job(node)
        if transfer:
            assert dag.run(node) == 0
            assert (dag.folder / job["Out"]).read_text() == f"{own / 'proxy'}\n{SECRET}"
        else:
            assert job["x509userproxy"] == str(own / "proxy")
            assert job["TransferInput"] == job["EncryptInputFiles"] == str(own / "token")
            assert not job["TransferOutput"]
            shown = subprocess.run([dag.folder / job["Cmd"]], cwd=own, env={}, capture_output=True)
            assert shown.stdout.decode() == f"\n{SECRET}"


def test_credentials_that_jobs_will_lack_get_a_warning(tmp_path, own):
    local, remote = job_of(toy_job(tmp_path)).config, plan_with_remote_friend(tmp_path).config
    with collecting() as warnings:
        SCHEDULERS["slurm"].check(local, tmp_path)
        SCHEDULERS["htcondor"].check(remote, tmp_path)
        assert not warnings
        (own / "token").unlink()
        SCHEDULERS["slurm"].check(remote, tmp_path)
        SCHEDULERS["htcondor"].check(remote, tmp_path)
    assert len(warnings) == 2
    assert f"cannot see {own / 'proxy'}" in warnings[0]
    assert "do not get $BEARER_TOKEN," in warnings[1]
