"""What `submit` and `status` do with no scheduler at all."""

import json
import subprocess
import tracemalloc
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qfactor_cli.config.farm import megabytes, seconds
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.farm import memory, slurm
from qfactor_cli.farm.plan import Plan
from qfactor_cli.farm.status import find_status
from qfactor_cli.farm.submit import submit
from qfactor_cli.run.work import Chunk
from qfactor_cli.toy import generate
from tests.run.support import job_of, names_in, toy_job
from tests.support import ROOT, paper_config, qfactor, write_job


@pytest.fixture(autouse=True)
def _no_scheduler(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))


def test_a_dry_run_lists_job_files_and_counts_as_no_submission(tmp_path):
    config = ROOT / "configs" / "omega-farm.yaml"
    output = ["--output", tmp_path / "q.root"]
    done = qfactor("submit", config, *output, "--to", "slurm", "--chunks", 2500, "--dry-run")
    files = {Path(line).name: Path(line) for line in done.stdout.splitlines()}
    arrays = ["chunks-0.sbatch", "chunks-1000.sbatch", "chunks-2000.sbatch"]
    assert list(files) == ["plan.json", "prepare.sbatch", *arrays, "merge.sbatch"]
    assert "#SBATCH --array=0-499%50\n" in files[arrays[2]].read_text()
    assert "#SBATCH --mem=8192M\n" in files["prepare.sbatch"].read_text()
    status = json.loads(qfactor("status", config, *output, "--json").stdout)
    assert (status["state"], status["scheduler"]) == ("not started", None)


def test_only_what_is_missing_or_damaged_would_be_submitted(tmp_path):
    job = job_of(toy_job(tmp_path))
    for number in (0, 2, 5):
        job.run_chunk(Chunk(number, 6))
    job.folder.chunk_path(Chunk(2, 6)).write_bytes(b"cut")
    status = find_status(job)
    assert (status.state, status.done, status.missing) == ("incomplete", [0, 5], [1, 2, 3, 4])
    files = submit(job, "slurm", None, dry_run=True).files
    assert [Path(file).name for file in files] == ["plan.json", "chunks-0.sbatch", "merge.sbatch"]
    assert "--array=1-4%100\n" in Path(files[1]).read_text()


def test_a_failing_setup_line_stops_the_job(tmp_path):
    farm = {"command": ["/bin/echo", "it's $HOME"]}
    config = toy_job(tmp_path, farm=farm)
    for line, code, said in (("test 1 = 2", 1, ""), ("test 1 = 1", 0, "it's $HOME farm-job")):
        job = job_of(config, f"farm.setup={line}")
        script = submit(job, "slurm", 1, dry_run=True).files[-1]
        done = subprocess.run(["/bin/bash", script], capture_output=True, text=True)
        assert (done.returncode, done.stdout.partition(" /")[0]) == (code, said)


@pytest.mark.parametrize("file", ["q.csv", "q.root", "{stem}_q.arrow"])
def test_an_output_is_up_to_date_only_while_it_is_whole_and_as_asked_for(tmp_path, file):
    config = toy_job(tmp_path, output={"file": file})
    (output,) = map(Path, job_of(config).run().outputs)
    assert submit(job_of(config, "farm.memory=1G"), "slurm", 2).state == "complete"
    for setting in ("neighbours.n_c=99", "output.prefix=qf_", "output.dtype=float32"):
        status = find_status(job_of(config, setting))
        assert status.state == "not started"
        assert status.differences[0].startswith(setting.partition("=")[0])
    output.write_bytes(output.read_bytes()[: output.stat().st_size // 2])
    assert find_status(job_of(config)).state == "not started"


@pytest.mark.parametrize(
    ("settings", "chunks", "dry_run", "message"),
    [
        ([], 2, False, "there is no sbatch here"),
        (["reference.column=nope"], 2, True, "reference.column: cannot read 'nope'"),
        (["neighbours.group_by=nope"], 2, True, "group_by.0: cannot read 'nope'"),
        ([], None, True, "--chunks is missing"),
        (["output.file=-"], 2, True, "cannot write to stdout"),
    ],
)
def test_bad_usage_is_refused_and_leaves_nothing(tmp_path, settings, chunks, dry_run, message):
    with pytest.raises(InputError, match=message):
        submit(job_of(toy_job(tmp_path), *settings), "slurm", chunks, dry_run=dry_run)
    assert names_in(tmp_path) == {"config.yaml", "events.parquet"}


@pytest.mark.parametrize(
    ("option", "message"), [("--wait", "nothing to --wait for"), ("--input=-", "stdin or pipes")]
)
def test_options_that_cannot_work_on_a_farm(tmp_path, option, message):
    options = ["--to", "slurm", "--chunks", 2, "--dry-run", option]
    done = qfactor("submit", toy_job(tmp_path), *options, code=2, input="m3pi\n1\n")
    assert message in done.stderr


@pytest.mark.parametrize(
    ("farm", "message"),
    [
        ({"memory": 2000}, "farm.memory: needs a size with its unit"),
        ({"time": "1:30"}, "farm.time: needs a time"),
        ({"merge": {"time": "0h"}}, "farm.merge.time: needs a time"),
        ({"slurm": {"directive": {}}}, "Did you mean 'directives'"),
        ({"slurm": {"directives": {"--qos": "a"}}}, "long option without --"),
        ({"slurm": {"directives": {"dep": "after:1"}}}, "control of --dependency"),
        ({"slurm": {"directives": {"qos": "a\necho"}}}, "qos: must be one line"),
        ({"htcondor": {"directives": {"Output": "a"}}}, "control of Output"),
        ({"htcondor": {"directives": {"a b": "c"}}}, "must be a submit command"),
        ({"htcondor": {"directives": {"rank": "a \\"}}}, "backslash"),
    ],
)
def test_bad_farm_settings_are_named(farm, message):
    with pytest.raises(InputError, match=message):
        load_config(paper_config(farm=farm))


def test_units():
    assert [megabytes(size) for size in ("500M", "1.5 GB", "2gib")] == [500, 1536, 2048]
    times = ("90s", "30m", "1.5h", "01:30:00", "2-00:00:01", "1h30m", "1d 2min")
    assert [seconds(time) for time in times] == [90, 1800, 5400, 5400, 172801, 5400, 86520]


@pytest.mark.parametrize("harm", ["sorted", "zeroed"])
def test_all_commands_agree_that_a_harmed_output_is_not_up_to_date(tmp_path, harm):
    config, output = toy_job(tmp_path), tmp_path / "q.parquet"
    job_of(config).run()
    if harm == "sorted":
        pq.write_table(pq.read_table(output).sort_by("Q"), output)
    else:
        data, middle = output.read_bytes(), output.stat().st_size // 2
        output.write_bytes(data[:middle] + bytes(2000) + data[middle + 2000 :])
    assert "The existing output does not count" in qfactor("status", config).stdout
    assert submit(job_of(config), "slurm", 2, dry_run=True).state == "dry run"
    assert '"differs"' in qfactor("check", config, "--json").stdout
    qfactor("merge", config, code=1)


PASSING = (
    "InvalidAccount InvalidQOS PartitionNodeLimit PartitionDown Priority JobHeldAdmin "
    "QOSMaxCpuPerUserLimit QOSMaxJobsPerUserLimit AssocGrpCpuLimit MaxMemoryPerAccount"
)
LASTING = (
    "MaxMemPerLimit PartitionConfig QOSMinCpuNotSatisfied QOSMaxMemoryPerNode QOSNotAllowed "
    "QOSMaxWallDurationPerJobLimit AssocMaxMemPerJob"
)


def test_slurm_reasons_that_a_small_cluster_cannot_show(tmp_path, monkeypatch):
    job = job_of(toy_job(tmp_path))
    plan = Plan.load(Path(submit(job, "slurm", 1, dry_run=True).files[0]))

    def states(reason, partitions="main", state="PENDING"):
        lines = [
            f"{plan.name}-prepare|1|{state}|{partitions}|{reason}",
            f"{plan.name}-chunks-0|2_0|PENDING|{partitions}|Dependency",
        ]
        monkeypatch.setattr(slurm, "call", lambda *_: "\n".join(lines))
        return [entry.state for entry in slurm.SlurmScheduler().entries([plan])]

    for reason in PASSING.split():
        assert states(reason) == ["queued"] * 2, reason
    for reason in LASTING.split():
        assert states(reason) == ["stuck"] * 2, reason
        assert states(reason, "short,long") == ["queued"] * 2, reason
    assert states("job requeued in held state", state="REQUEUE_HOLD") == ["queued"] * 2


def test_the_default_memory_covers_a_measured_preparation(tmp_path, monkeypatch, caplog):
    """The events are sorted, so that the first ones say nothing of how many are selected."""
    events = pa.table(generate(150_000, 250_000, seed=1)).sort_by("m3pi")
    job = job_of(write_job(tmp_path, events, input={"select": "m3pi > 0.72"}))
    for name, value in {"TRIAL_ROWS": 100_000, "BASE_MEGABYTES": 0, "STEP_MEGABYTES": 1}.items():
        monkeypatch.setattr(memory, name, value)
    asked = memory.default_megabytes(job.config, job.dataset)
    assert not caplog.records
    tracemalloc.start()
    prepared = job.prepare()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    assert prepared.size > 300_000
    assert 1.2 < asked["prepare"] / peak < 3
    assert 1.2 < asked["chunk"] / (job.folder.prepared.stat().st_size / 2**20) < 2


def test_the_memory_trial_bears_a_tight_selection_but_not_a_damaged_file(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "TRIAL_ROWS", 300)
    job = job_of(toy_job(tmp_path), "input.select=cos_theta > 0.6")
    assert memory.default_megabytes(job.config, job.dataset)["prepare"] == 1024 + 128
    (tmp_path / "events.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"events\.parquet"):
        memory.default_megabytes(job.config, job.dataset)
