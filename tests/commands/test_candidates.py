"""A list of candidates in each row gives what the same candidates give in a flat table."""

import io
import json

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import uproot
import yaml
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli import compute, load, toy
from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from qfactor_cli.farm import memory
from qfactor_cli.io.dataset import Dataset, open_input
from qfactor_cli.io.memory import MemorySource
from qfactor_cli.output import output as output_module
from tests.commands.support import command, refused
from tests.io.support import in_root, needs_root
from tests.support import (
    FLOATING_VOIGTIAN,
    PUBLIC_DATA,
    needs_public_data,
    paper_config,
    qfactor,
)

LISTS = ["m3pi", "cos_theta", "phi", "extra"]


def sample(seed=0, size=800):
    """Return the columns with a list in each row, and the same ones flat with their `row`."""
    rng = np.random.default_rng(seed)
    flat = {name: np.array(x) for name, x in toy.generate(size // 2, size // 2, seed=seed).items()}
    flat = {name: flat[name] for name in LISTS}
    flat["m3pi"][::37], flat["phi"][5] = 1.0, np.nan
    # The first and last rows are empty.
    rows = np.sort(rng.integers(2, size // 2 - 2, size))
    counts = np.bincount(rows, minlength=size // 2)
    per_row = {"w": rng.uniform(0.5, 2, counts.size), "pair": np.arange(counts.size) // 2}
    listed = {name: ak.unflatten(values, counts) for name, values in flat.items()}
    return listed | per_row, flat | {n: x[rows] for n, x in per_row.items()} | {"row": rows}


def store(path, columns):
    if path.suffix in (".parquet", ".arrow"):
        table = pa.table({name: ak.to_list(values) for name, values in columns.items()})
        if path.suffix == ".parquet":
            pq.write_table(table, path, row_group_size=70)
        else:
            pyarrow.feather.write_feather(table, path, chunksize=70)
    else:
        with uproot.recreate(path) as file:
            (file.mkrntuple if path.suffix == ".rntuple" else file.mktree)("events", columns)
    return str(path)


def job(folder, files, output="q.parquet", **changes):
    config = paper_config(**changes)
    config["input"] = {"files": files} | config.get("input", {})
    config["output"] = {"file": output} | config.get("output", {})
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "config.yaml"


def flat_result(flat, **changes):
    config = paper_config(**changes)
    config["input"] = {"event": "row"} | config.get("input", {})
    return compute(config, data=flat)


def assert_same(result, expected):
    assert set(result) == {*expected, "candidate"}
    for name in set(expected) - {"entry"}:
        assert result[name].tobytes() == expected[name].tobytes(), name


OPTIONS = [
    {"fit": {"bootstrap": 3}, "input": {"weight": "w", "select": "extra * w < 1.2"}},
    {"neighbours": {"n_c": 40, "coordinates": ["phi", "w"], "include_self": False}},
    {"signal": FLOATING_VOIGTIAN | {"sigma": FLOATING_VOIGTIAN["sigma"] | {"fit": "global"}}},
    {"neighbours": {"n_c": 40, "coordinates": "phi", "group_by": "cos_theta > 0"}},
    {"input": {"event": "pair"}, "fit": {"bootstrap": 2}},
]


@pytest.mark.parametrize("seed", range(20))
def test_every_column_is_that_of_the_flat_table(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(output_module, "BATCH_BYTES", 300 if seed == 9 else 20_000)
    listed, flat = sample(seed)
    options = OPTIONS[seed % 5]
    source = ["root", "rntuple", "parquet", "arrow"][seed // 5]
    suffix = ["root", "parquet", "arrow", "csv"][seed % 4]
    cut = np.random.default_rng(seed).integers(400)
    files = [
        store(tmp_path / f"{name}.{source}", {key: x[part] for key, x in listed.items()})
        for name, part in (("a", slice(cut)), ("b", slice(cut, None)))
    ]
    is_split = seed % 3 == 0
    output = f"q/{{stem}}.{suffix}" if is_split else f"q.{suffix}"
    mode = "copy" if seed % 7 < 3 else "friend"
    config = job(tmp_path, files, output, **options)
    command("run", config, "--set", f"output.mode={mode}")
    result, expected = load(config), flat_result(flat, **options)
    assert_same(result, expected)
    assert_array_equal(result["entry"], flat["row"] - is_split * cut * (flat["row"] >= cut))
    assert_array_equal(result["candidate"], ak.flatten(ak.local_index(listed["phi"])))
    for weight in ("Q", "sQ"):
        ours, theirs = (r.yields("phi", bins=3, weight=weight) for r in (result, expected))
        assert_array_equal([ours.values, ours.errors], [theirs.values, theirs.errors])
    checked = command("check", config, "--set", f"output.mode={mode}", "--json").stdout
    assert json.loads(checked)["existing_output"] == "matches"
    command("run", config, "--set", "neighbours.n_c=30", "--set", f"output.mode={mode}")


def test_arrays_templates_and_friends_hold_lists_too(tmp_path):
    listed, flat = sample()
    assert_same(result := compute(paper_config(), data=listed), flat_result(flat))
    assert_array_equal(result.read("Q * w + entry"), result["Q"] * flat["w"] + flat["row"])
    command("run", job(tmp_path, store(tmp_path / "a.root", listed), "first.root"))
    second = compute(
        paper_config(
            input={"friends": {"files": str(tmp_path / "first.root")}, "weight": "Q"},
            signal={"shape": "template", "files": str(tmp_path / "a.root"), "weight": "w"},
        ),
        data=listed,
    )
    template = {"shape": "template", "files": store(tmp_path / "flat.root", flat), "weight": "w"}
    expected = flat_result(flat | {"Q": result["Q"]}, input={"weight": "Q"}, signal=template)
    assert_same(second, expected)


def test_chunks_pipes_and_other_readers(tmp_path):
    listed, flat = sample()
    config = job(tmp_path, store(tmp_path / "a.parquet", listed))
    q = flat_result(flat)["Q"]
    for chunk in range(3):
        command("run", config, "--chunk", f"{chunk}/3")
    summary = json.loads(command("merge", config, "--json").stdout)
    assert (summary["rows"], summary["events"]) == (400, 800)
    table = pq.read_table(tmp_path / "q.parquet").to_pydict()
    assert table["entry"] == [*range(400)]
    assert table["Q"] == ak.unflatten(q, ak.num(listed["phi"])).tolist()
    piped = ["run", config, "--input", "-", "--output", "-", "--format", "csv"]
    piped += ["--set", "output.mode=copy"]
    done = qfactor(*piped, input=(tmp_path / "a.parquet").read_bytes(), text=False)
    assert b"800 candidates of 400 rows" in done.stderr
    lines = pyarrow.csv.read_csv(io.BytesIO(done.stdout))
    for name, values in {"Q": q, "entry": flat["row"], "w": flat["w"], "phi": flat["phi"]}.items():
        assert_array_equal(lines[name].to_numpy(), values)


def test_a_farm_asks_for_the_memory_of_the_candidates(monkeypatch):
    monkeypatch.setattr(memory, "TRIAL_ROWS", 2000)
    monkeypatch.setattr(memory, "MARGIN", 1000)
    needs = []
    for columns, event in zip(sample(size=8000), ([], "row"), strict=True):
        config = load_config(paper_config(input={"event": event}))
        needs.append(memory.default_megabytes(config, open_input(config, columns))["chunk"])
    assert needs[0] == pytest.approx(needs[1], abs=memory.STEP_MEGABYTES)
    assert needs[0] > memory.BASE_MEGABYTES + 2 * memory.STEP_MEGABYTES


def test_the_commands_speak_of_candidates(tmp_path):
    listed, flat = sample(size=2000)
    file, config = store(tmp_path / "a.root", listed), tmp_path / "config.yaml"
    started = command("init", file, "--reference", "m3pi", "--coordinates", "phi", "-o", config)
    assert "1,000 rows" in started.stdout
    assert "every element is a candidate" in started.stderr
    assert "Candidates: 2,000 in 1 file(s)" in command("check", config).stdout
    command("run", config)
    result = load(config)
    assert result["sQ"].sum() == pytest.approx(970, abs=120)
    place = np.flatnonzero((result["candidate"] == 1) & (result["fit_status"] == 0))[9]
    entry = ["--entry", flat["row"][place]]
    fit = json.loads(command("inspect", config, *entry, "--candidate", 1, "--json").stdout)
    assert (fit["entry"], fit["candidate"], fit["Q"]) == (entry[1], 1, result["Q"][place])
    neighbours = fit["neighbours"]
    masses = listed["m3pi"][neighbours["entry"], neighbours["candidate"]]
    assert masses.tolist() == neighbours["values"]["m3pi"]
    assert "entry 0 has 0" in refused("inspect", config, "--entry", 0)
    assert "fitted candidates" in command("hist", config, "phi").stderr
    assert "n_c" in command("scan", config, "--vary", "neighbours.n_c=40,60").stdout
    command("report", config, "--html", tmp_path / "report.html")
    assert "fitted candidates belong to" in (tmp_path / "report.html").read_text()


COLUMNS = {
    "m": [[1.0, 2.0], [], [3.0], [4.0, 5.0]],
    "jet": [[1, -1], [], [0], [5, 0]],
    "Jet_pt": [[10.0, 20.0], [30.0], [40.0], [50.0]],
    "tracks": [[[1, 2], [3, 4]], [], [[5]], [[6, 7], [8, 9]]],
    "absent": [[0.5, None], [], None, [1.5, 2.5]],
    "run": [0, 1, 2, 3],
}
NAN = np.nan


def candidates(reference="m"):
    return Dataset(MemorySource(COLUMNS), reference=[reference], define={"twice": "2 * tracks"})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("m + run", [1, 2, 5, 7, 8]),
        ("Jet_pt[jet]", [20, NAN, 40, NAN, 50]),
        ("TVector3(Jet_pt, 0, 0)[jet].Mag()", [20, NAN, 40, NAN, 50]),
        ("tracks[:, 1]", [2, 4, NAN, 7, 9]),
        ("tracks[][-1]", [2, 4, 5, 7, 9]),
        ("(tracks + 1)[][0] + twice[:, :, 0]", [4, 10, 16, 19, 25]),
        ("tracks[][jet]", [2, NAN, 5, NAN, 8]),
        ("tracks[:, 0, 1]", [2, 2, NAN, 7, 7]),
        ("m[:, 0] + len(m)", [3, 3, 4, 6, 6]),
        ("m == max(m)", [0, 1, 1, 0, 1]),
        ("absent", [0.5, NAN, NAN, 1.5, 2.5]),
        ("7", [7] * 5),
    ],
)
def test_expressions_give_a_value_for_each_candidate(text, expected):
    assert_array_equal(candidates().read(numbers={"key": text})["key"], expected)


def test_a_reference_that_picks_one_element_keeps_its_rows():
    for text, expected in {"m[:, 0]": [1, NAN, 3, 4], "tracks[:, 0][1]": [2, NAN, NAN, 7]}.items():
        assert_array_equal(candidates(text).read(numbers={"key": text})["key"], expected)
    picked = candidates("tracks[:, 0]").read(numbers={"key": "tracks[:, 0]"})["key"]
    assert_array_equal(picked, [1, 3, 5, 6, 8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Jet_pt", "'m' and 'Jet_pt' differ in length.*first such entry is 1"),
        ("Jet_pt * jet", "'Jet_pt' and 'jet' differ in length.*first such entry is 1"),
        ("tracks", r"holds an array for each candidate.*'tracks\[:, 0\]'"),
        ("m[m > 1]", "a list cannot be filtered"),
    ],
)
def test_lists_that_do_not_pair_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        candidates().read(numbers={"key": text})


def test_refusals_of_whole_runs(tmp_path):
    listed, _ = sample()
    longer = listed["extra"].tolist()
    longer[333].append(0.5)
    config = job(tmp_path, store(tmp_path / "a.parquet", listed | {"other": longer}), "q.csv")
    assert "first such entry is 333" in refused("run", config, "--set", "input.select=other > 0")
    assert "output.drop: [other]" in refused("run", config, "--set", "output.mode=copy")
    assert "candidates of one row" in refused("run", config, "--set", "input.event=phi")
    assert "needs every row" in refused("run", config, "--set", "output.select=Q > 0")
    assert not (tmp_path / "q.csv").exists()


@pytest.mark.parametrize("suffix", ["root", "parquet", "arrow", "csv"])
@pytest.mark.parametrize("has_lists", [False, True])
def test_a_copy_keeps_the_selected_rows(tmp_path, monkeypatch, suffix, has_lists):
    monkeypatch.setattr(output_module, "BATCH_BYTES", 3000)
    listed, flat = sample()
    file = store(tmp_path / "a.root", listed if has_lists else flat)
    config = job(tmp_path, file, f"q.{suffix}", input={} if has_lists else {"event": "row"})
    select = "Weight > 0.5 && fit_status < 3 && (pair < 30 || pair > 90)"
    settings = ["output.mode=copy", "output.rename={Q: Weight}", f"output.select={select}"]
    options = [word for setting in settings for word in ("--set", setting)]
    command("run", config, *options)
    expected = flat_result(flat)
    kept = (expected["Q"] > 0.5) & ((flat["pair"] < 30) | (flat["pair"] > 90))
    if has_lists and suffix != "csv":
        kept = np.isin(flat["row"], flat["row"][kept])
    copy = Dataset([str(tmp_path / f"q.{suffix}")], reference=["Weight"])
    columns = copy.read(numbers={name: name for name in ("Weight", "phi", "w", "entry")})
    entries = flat["row"] if has_lists else np.arange(800)
    for name, values in (flat | {"Weight": expected["Q"], "entry": entries}).items():
        if name in columns:
            assert_array_equal(columns[name], values[kept])
    assert_array_equal(load(config, settings=settings)["sQ"], expected["sQ"])
    checked = json.loads(command("check", config, *options, "--json").stdout)
    assert checked["existing_output"] == "matches"
    assert "no row passes" in refused("run", config, *options, "--set", "output.select=Q > 2")


def test_a_definition_that_the_selection_uses_makes_the_copy_stale(tmp_path):
    file = store(tmp_path / "a.parquet", sample()[1])
    define = {"good": "angle > 0", "angle": "phi", "unused": "phi"}
    config = job(tmp_path, file, define=define)
    options = ["--set", "output.mode=copy", "--set", "output.select=good"]
    command("run", config, *options)
    for setting, state in {"define.unused=-phi": "matches", "define.angle=-phi": "differs"}.items():
        checked = command("check", config, *options, "--set", setting, "--json").stdout
        assert json.loads(checked)["existing_output"] == state
    assert "define.angle is '-phi', but was 'phi'" in checked


def test_check_sizes_a_csv_copy_whose_longest_input_is_not_the_first(tmp_path):
    listed, _ = sample()
    files = [
        store(tmp_path / f"{name}.root", {n: values[rows] for n, values in listed.items()})
        for name, rows in {"a": slice(30), "b": slice(30, None)}.items()
    ]
    checked = command("check", job(tmp_path, files, "{stem}.csv"), "--set", "output.mode=copy")
    assert "Candidates: 800 in 2 file(s)" in checked.stdout


@pytest.mark.parametrize("suffix", ["parquet", "arrow", "csv"])
def test_text_as_polars_stores_it_is_selected_too(tmp_path, suffix):
    listed, flat = sample()
    words = np.array(["even", "odd"])
    parity = np.arange(400) % 2
    view = pa.string_view()
    table = pa.table(
        {name: ak.to_list(values) for name, values in listed.items()}
        | {
            "text": pa.array(words[parity].tolist(), view),
            "record": pa.array([{"text": w} for w in words[parity]], pa.struct({"text": view})),
            "category": pa.DictionaryArray.from_arrays(parity, pa.array(words.tolist(), view)),
        }
    )
    pyarrow.feather.write_feather(table, tmp_path / "a.arrow")
    config = job(tmp_path, str(tmp_path / "a.arrow"), f"q.{suffix}")
    command("run", config, "--set", "output.mode=copy", "--set", "output.select=pair > 99")
    names = ["text", "record.text", "category"]
    copy = Dataset([str(tmp_path / f"q.{suffix}")], reference=["Q"])
    for values in copy.read(labels={name: name for name in names}).values():
        assert_array_equal(values, words[flat["row"][flat["pair"] > 99] % 2])


def test_a_column_whose_rows_cannot_be_selected_is_refused_before_the_fits(tmp_path):
    table = pa.table(sample()[1] | {"runs": pa.RunEndEncodedArray.from_arrays([800], [1])})
    pyarrow.feather.write_feather(table, tmp_path / "a.arrow")
    config = job(tmp_path, str(tmp_path / "a.arrow"), "q.arrow")
    options = ["--set", "output.mode=copy", "--set", "output.select=Q > 0.5"]
    assert "output.drop: [runs]" in refused("check", config, *options)


MAKE_TREE = """
import numpy as np
rows = json.load(open("masses.json"))
with ROOT.TFile("a.root", "RECREATE"):
    tree = ROOT.TTree("events", "")
    n, counted, vector = np.zeros(1, "i4"), np.zeros(99), ROOT.std.vector["double"]()
    unsplit = ROOT.TClonesArray("TLorentzVector")
    unsplit.BypassStreamer(False)
    members = ROOT.std.vector["ROOT::Math::PxPyPzEVector"]()
    tree.Branch("n_candidates", n, "n_candidates/I")
    tree.Branch("counted", counted, "counted[n_candidates]/D")
    tree.Branch("vector", vector)
    tree.Branch("members", members, 32000, 99)
    tree.Branch("unsplit", unsplit, 32000, 0)
    for row in rows:
        n[0], counted[: len(row)] = len(row), row
        vector.clear(), members.clear(), unsplit.Clear()
        for i, mass in enumerate(row):
            vector.push_back(mass)
            members.push_back(ROOT.Math.PxPyPzEVector(0, 0, 0, mass))
            unsplit.ConstructedAt(i).SetXYZT(0, 0, 0, mass)
        tree.Fill()
    tree.Write()
"""
READ_FRIEND = """
file = ROOT.TFile("a.root")
tree = file.Get("events")
tree.AddFriend("qfactor", "q.root")
result["drawn"] = drawn(tree, "Q * vector")
result["replica"] = drawn(tree, "Q_replicas[][1]")
frame = ROOT.RDataFrame(tree).Define("weighted", "Sum(Q * counted)")
result["frame"] = frame.Sum("weighted").GetValue()
copy = ROOT.TFile("copy.root")
result["copy"] = drawn(copy.Get("events"), "Q * counted")
"""


@needs_root
def test_root_writes_the_lists_and_reads_the_friend(tmp_path, monkeypatch):
    monkeypatch.setattr(output_module, "BATCH_BYTES", 20_000)
    listed, flat = sample()
    (tmp_path / "masses.json").write_text(json.dumps(listed["m3pi"].tolist()))
    in_root(MAKE_TREE, tmp_path)
    for text in ("counted", "vector", "members.E()", "unsplit.E()"):
        dataset = Dataset([str(tmp_path / "a.root")], reference=[text])
        assert_array_equal(dataset.read(numbers={"key": text})["key"], flat["m3pi"])
    config = job(
        tmp_path,
        "a.root",
        "q.root",
        reference={"column": "members.M()", "range": [0.68, 0.88]},
        neighbours={"n_c": 50, "coordinates": "(1e6 * counted) % 1"},
        fit={"bootstrap": 2},
    )
    command("run", config)
    copy = "output={mode: copy, drop: [members, unsplit], select: 'Q >= 0'}"
    command("run", config, "--set", copy, "--output", tmp_path / "copy.root")
    result, seen = load(config), in_root(READ_FRIEND, tmp_path)
    assert result["Q"].sum() == pytest.approx(390, abs=60)
    assert_array_equal(seen["drawn"], result["Q"] * flat["m3pi"])
    assert seen["copy"] == seen["drawn"]
    assert_array_equal(seen["replica"], result["Q_replicas"][:, 1])
    assert seen["frame"] == pytest.approx(result["Q"] @ flat["m3pi"], rel=1e-12)
    with uproot.open(tmp_path / "q.root", handler=uproot.MemmapSource) as file:
        by_uproot = file["qfactor"]["Q"].array().tolist()
    assert by_uproot == ak.unflatten(result["Q"], ak.num(listed["m3pi"])).tolist()


@needs_public_data
@pytest.mark.parametrize(
    ("name", "tree", "column"),
    [
        ("nanoAOD_2015_CMS_Open_Data_ttbar", "Events", "Muon_pt"),
        ("uproot-HZZ", "events", "Muon_Px"),
    ],
)
def test_the_muons_of_public_files_are_those_of_uproot(name, tree, column):
    path = PUBLIC_DATA / "public-forms" / f"{name}.root"
    with uproot.open(path, handler=uproot.MemmapSource) as file:
        expected = file[tree][column].array()
    dataset = Dataset([str(path)], tree, reference=["Muon.M()"])
    component = f"Muon.{column.removeprefix('Muon_')}()"
    muons = dataset.read(numbers={"stored": column, "component": component})
    assert_array_equal(dataset.candidates.counts, ak.num(expected))
    assert_array_equal(muons["stored"], ak.flatten(expected))
    assert_allclose(muons["component"], muons["stored"])
