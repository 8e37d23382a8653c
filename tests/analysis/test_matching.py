import json
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import qfactor_cli
from qfactor_cli.analysis.weighted import compute_weights, load_weights
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import open_input
from qfactor_cli.io.formats import PROVENANCE_KEY
from qfactor_cli.output.stored import read_record
from qfactor_cli.provenance import record as record_module
from qfactor_cli.provenance.matching import compare_output, examine
from qfactor_cli.run.job import Job
from qfactor_cli.toy import generate
from tests.run.support import job_of
from tests.support import VOIGTIAN, write_job


def run(path, *settings):
    Job(load_config(path, settings=settings), workers=1).run()
    return path


def differences(path, *settings):
    config = load_config(path, settings=settings)
    return examine(config, open_input(config))[1]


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
        record["version"], record["run"] = "0.0.1", "another"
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


def many_files(folder, count, **changes):
    """Each input has a friend and a group of its own, and all are listed by name."""
    for kind in ("runs", "scores"):
        (folder / kind).mkdir(parents=True)
    for i in range(count):
        events = generate(20, 20, seed=i) | {"run": [i] * 40}
        pq.write_table(pa.table(events), folder / f"runs/{i:03}.parquet")
        pq.write_table(pa.table({"score": [1.0] * 40}), folder / f"scores/{i:03}.parquet")
    names = [f"{i:03}.parquet" for i in range(count)]
    inputs = {
        "files": [f"runs/{name}" for name in names],
        "friends": {"files": [f"scores/{name}" for name in names]},
        "select": "score > 0",
    }
    neighbours = {"n_c": 30, "coordinates": ["phi"], "group_by": "run"}
    output = {"file": "q/{stem}.parquet"}
    return write_job(
        folder, {"a": [1]}, input=inputs, neighbours=neighbours, output=output, **changes
    )


def test_a_record_does_not_grow_with_the_number_of_files(tmp_path, monkeypatch):
    monkeypatch.setattr(record_module, "REPEATED_CHARACTERS", 300)
    signal = VOIGTIAN | {"mean": {"start": 0.78, "min": 0.77, "max": 0.79, "fit": "global"}}
    sizes = []
    for count in (4, 40):
        job = run(many_files(tmp_path / f"{count:02}", count, signal=signal))
        record = read_record(str(job.parent / "q/002.parquet"))
        assert [(f["chain"], f["name"][-11:]) for f in record["inputs"]] == [
            ("input", "002.parquet"),
            ("input.friends", "002.parquet"),
        ]
        assert "global_parameters" in record["only_in_first"]
        sizes.append(len(json.dumps(record | {"warnings": []})))
        config = load_config(job)
        assert len(load_weights(config, open_input(config)).record["global_parameters"]) == count
    assert sizes[1] < sizes[0] + 60


def test_a_file_of_another_run_is_found_among_a_set(tmp_path):
    job = run(many_files(tmp_path, 3))
    old = (tmp_path / "q/001.parquet").read_bytes()
    events = generate(20, 20, seed=7) | {"run": [2] * 40}
    pq.write_table(pa.table(events), tmp_path / "runs/002.parquet")
    assert differences(run(job)) == []
    (tmp_path / "q/001.parquet").write_bytes(old)
    [sentence] = differences(job)
    assert "another input file had other contents" in sentence
    assert job_of(job).finished() is None


def test_a_changed_friend_is_a_changed_input(tmp_path):
    job = run(many_files(tmp_path, 2))
    loaded, before = qfactor_cli.load(job), job_of(job)
    assert differences(job, f"input.friends.files={tmp_path}/scores") == []
    assert "input.friends.files is not set" in differences(job, "input.friends=[]")[0]
    pq.write_table(pa.table({"score": [2.0] * 40}), tmp_path / "scores/001.parquet")
    [sentence] = differences(job)
    assert f"The friend '{tmp_path}/scores/001.parquet' has other contents" in sentence
    assert job_of(job).identity.key != before.identity.key
    with pytest.raises(InputError, match="has changed since it was opened"):
        loaded.read("score")


def test_a_friend_that_we_wrote_is_never_overwritten(job):
    config = load_config(job, settings=[f"input.friends=[{{files: {job.parent}/q.parquet}}]"])
    with pytest.raises(InputError, match="never overwritten"):
        Job(config, force=True).run()


def test_only_the_definitions_that_the_fits_use_count(tmp_path):
    define = {"files": "2 * phi", "turn": "files + 1"}
    job = run(write_job(tmp_path, generate(200, 200), define=define, input={"select": "turn > 0"}))
    assert differences(job, "define.tur=phi") == []
    assert differences(job, "define.files=phi") == [
        "define.files is phi, but was 2 * phi in the run."
    ]


def test_a_computed_result_has_the_findings_of_a_stored_one(job):
    config = load_config(job)
    stored = load_weights(config, open_input(config)).record
    computed = compute_weights(config, None, 1).record
    assert computed.keys() >= {"format_version", "scales", "sums", "warnings"}
    assert computed == {name: stored[name] for name in computed}
