import json
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.provenance.matching import compare_output, mismatches
from qfactor_cli.run.job import Job
from qfactor_cli.toy import generate
from tests.run.support import job_of
from tests.support import write_job


def run(path, *settings):
    Job(load_config(path, settings=settings), workers=1).run()
    return path


def differences(path, *settings):
    config = load_config(path, settings=settings)
    with Dataset(config.input.files, config.input.tree) as dataset:
        return mismatches(config, dataset)


def write_events(path, size=200, seed=1):
    pq.write_table(pa.table(generate(size, size, seed=seed)), path)


def edit_record(path, change):
    table = pq.read_table(path)
    record = json.loads(table.schema.metadata[PROVENANCE_KEY.encode()])
    change(record)
    pq.write_table(table.replace_schema_metadata({PROVENANCE_KEY: json.dumps(record)}), path)


@pytest.fixture
def job(tmp_path):
    return run(write_job(tmp_path / "here", generate(200, 200)))


def test_a_copy_in_another_folder_matches(job, tmp_path):
    shutil.copytree(job.parent, tmp_path / "there", copy_function=shutil.copyfile)
    shutil.rmtree(job.parent)
    assert differences(tmp_path / "there" / job.name, "output.prefix=other_") == []


def test_an_older_version_without_some_keys_matches(job):
    def age(record):
        record["version"] = record["identity"]["the version of qfactor"] = "0.0.1"
        del record["config"]["fit"], record["config"]["neighbours"]["include_self"]

    edit_record(job.parent / "q.parquet", age)
    assert differences(job) == []
    assert differences(job, "fit.seed=3") == ["fit.seed is 3, but was 0 in the run."]


def test_each_changed_key_is_named_with_both_values(job):
    changes = ["neighbours.n_c=50", "neighbours.coordinates.1.scale=3", "input.select=phi > 0"]
    assert differences(job, *changes) == [
        "input.select is phi > 0, but was not set in the run.",
        "neighbours.n_c is 50, but was 100 in the run.",
        "neighbours.coordinates.1.scale is 3.0, but was 6.283185307179586 in the run.",
    ]


@pytest.mark.parametrize(("size", "words"), [(200, "other contents"), (201, "has 402 rows")])
def test_another_input(job, size, words):
    write_events(job.parent / "events.parquet", size)
    [sentence] = differences(job)
    assert words in sentence


def test_a_sorted_output(job):
    path = job.parent / "q.parquet"
    pq.write_table(pq.read_table(path).sort_by("Q"), path)
    [sentence] = differences(job)
    assert "reordered" in sentence


def test_one_output_for_each_input(tmp_path):
    files = ["events.parquet", "more.parquet"]
    job = write_job(
        tmp_path, generate(200, 200), input={"files": files}, output={"file": "{stem}_q.root"}
    )
    write_events(tmp_path / "more.parquet")
    assert differences(run(job)) == []
    paths = [str(tmp_path / name) for name in files]
    assert "another order" in differences(job, f"input.files={paths[::-1]}")[0]
    assert "is 1 file(s) with 400 rows" in differences(job, f"input.files={paths[0]}")[0]
    assert "not of all" in differences(job, f"output.file={tmp_path}/more_q.root")[0]
    shutil.copyfile(tmp_path / "events_q.root", tmp_path / "more_q.root")
    [sentence] = differences(job)
    assert f"weights of '{paths[0]}', not of '{paths[1]}'" in sentence


def test_changed_templates_and_functions(tmp_path):
    job = write_job(
        tmp_path,
        generate(200, 200),
        signal={"shape": "template", "files": "mc.parquet"},
        background={"shape": "python", "function": "shape.py:line"},
    )
    pq.write_table(pa.table(generate(2000, 0)), tmp_path / "mc.parquet")
    (tmp_path / "shape.py").write_text("def line(x): return x - 0.5")
    assert differences(run(job)) == []
    pq.write_table(pa.table(generate(2000, 0, seed=1)), tmp_path / "mc.parquet")
    (tmp_path / "shape.py").write_text("def line(x): return x - 0.4")
    assert differences(job) == [
        "The function of background has changed since the run.",
        "The template of signal has changed since the run.",
    ]


def test_missing_and_foreign_outputs(job):
    with pytest.raises(InputError, match="not written by qfactor"):
        differences(job, f"output.file={job.parent}/events.parquet")
    with pytest.raises(InputError, match="does not exist"):
        differences(job, f"output.file={job.parent}/none.root")
    edit_record(job.parent / "q.parquet", lambda record: record.pop("inputs"))
    with pytest.raises(InputError, match="damaged"):
        differences(job)


def test_the_output_of_one_input_is_not_the_finished_output_of_all(tmp_path):
    files = ["events.parquet", "more.parquet"]
    job = write_job(
        tmp_path, generate(200, 200), input={"files": files}, output={"file": "{stem}_q.root"}
    )
    write_events(tmp_path / "more.parquet")
    assert Job(load_config(run(job))).finished()
    for name in ("events_q.root", "more_q.root"):
        assert Job(load_config(job, output=str(tmp_path / name))).finished() is None


def test_a_renamed_partition_is_another_input(tmp_path):
    config = write_job(tmp_path, {"a": [1]}, input={"files": "parts", "select": "run < 2"})
    for key in (0, 1):
        (folder := tmp_path / "parts" / f"run={key}").mkdir(parents=True)
        pq.write_table(pa.table(generate(100, 100, seed=key)), folder / "events.parquet")
    (job := job_of(config)).run()
    assert compare_output(job.config, job.dataset) == ("matches", [])
    folder.rename(folder.with_name("run=2"))
    later = job_of(config)
    assert later.identity.key != job.identity.key
    assert "give it other columns" in compare_output(later.config, later.dataset)[1][0]
