"""The next tool opens an output in the way that we print or document."""

import json
import re

import numpy as np
import pyarrow.parquet as pq
import pytest
import uproot
import yaml
from numpy.testing import assert_array_equal

import qfactor_cli
from qfactor_cli.output.stored import read_record
from qfactor_cli.toy import generate
from tests.commands.support import command, refused, save
from tests.io.support import arrays, in_root, needs_root, write_tree
from tests.support import paper_config

# ROOT's own threads mark a tree like this when they write one.
MAKE_SKIM = """
source = ROOT.TFile("plain.root")
skim = ROOT.TFile("skim.root", "RECREATE")
tree = source["events"].CloneTree()
tree.SetBit(ROOT.TTree.kEntriesReshuffled)
tree.Write()
skim.Close()
"""

MAKE_UNFILLED = """
import array
source = ROOT.TFile("plain.root")
out = ROOT.TFile("unfilled.root", "RECREATE")
tree = source["events"].CloneTree()
tree.Branch("off", array.array("d", [0]), "off/D")
tree.Write()
out.Close()
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tree("plain.root", generate(100, 100))


def configure(files, **output):
    config = paper_config(input={"files": files}, output={"file": "q.root"} | output)
    with open("config.yaml", "w") as file:  # noqa: PTH123
        yaml.safe_dump(config, file)
    return "config.yaml"


def advice_of(config):
    return command("run", config).stderr.partition("In ROOT: ")[2]


def following(code, tree):
    """A script that runs these lines of C++, and then reads the weighted masses."""
    function = f"""void follow(std::vector<double>& out) {{ {code}
        auto size = {tree}->Draw("m3pi * Q", "", "goff");
        out.assign({tree}->GetV1(), {tree}->GetV1() + size);
    }}"""
    return (
        f"ROOT.gInterpreter.Declare({function!r})\n"
        "ROOT.follow(out := ROOT.std.vector['double']())\nresult['values'] = list(out)\n"
    )


def expected(config):
    result = qfactor_cli.load(config)
    return result.read("m3pi") * result["Q"]


@needs_root
def test_the_advice_for_a_tree_that_threads_wrote(tmp_path):
    in_root(MAKE_SKIM, tmp_path)
    assert "ResetBit" not in advice_of(configure("plain.root"))
    advice = advice_of(config := configure("skim.root"))
    assert "ResetBit" in advice
    code = f'TFile file("skim.root"); auto tree = file.Get<TTree>("events"); {advice}'
    assert_array_equal(in_root(following(code, "tree"), tmp_path)["values"], expected(config))


@needs_root
@pytest.mark.parametrize("file", ["q.root", "q/{stem}.root"])
def test_the_advice_for_a_chain_of_such_trees(tmp_path, file):
    in_root(MAKE_SKIM, tmp_path)
    advice = advice_of(config := configure(["skim.root", "plain.root"], file=file))
    advice = advice.replace(
        "add the others in the order of their inputs, then", 'weights.Add("q/plain.root");'
    )
    code = 'TChain chain("events"); chain.Add("skim.root"); chain.Add("plain.root"); '
    code += f"{advice} auto tree = &weights;"
    assert_array_equal(in_root(following(code, "tree"), tmp_path)["values"], expected(config))


def write_folders(path, seed=0):
    """The folders are not in the order of their names, and two of them do not count."""
    with uproot.recreate(path) as file:
        for i, tree in enumerate(["DF_9/cand", "DF_10/cand", "old/cand", "DF_1/x", "DF_2/cand"]):
            file.mktree(tree, generate(30 + i, 30, seed=10 * seed + i))


@needs_root
def test_the_advice_for_a_pattern_of_trees(tmp_path):
    write_folders("in.root")
    advice = advice_of(config := configure("in.root:DF_*/cand"))
    found = in_root(following(advice, "(&chain)"), tmp_path)["values"]
    assert len(found) == 185
    assert_array_equal(found, expected(config))


def test_a_pattern_of_trees_gives_one_output_for_each_file(tmp_path):
    (tmp_path / "in").mkdir()
    for seed, stem in enumerate("ab"):
        write_folders(f"in/{stem}.root", seed)
    command("run", config := configure("in/*.root:DF_*/cand", file="q/{stem}.root", mode="copy"))
    [recorded] = read_record("q/b.root")["inputs"]
    assert (recorded["tree"], recorded["rows"]) == ("DF_*/cand", 185)
    copy = arrays("q/b.root", "cand")
    assert_array_equal(copy["m3pi"] * copy["Q"], expected(config)[185:])
    other = refused("hist", config, "phi", "--input", "in/*.root:DF_?/cand")
    assert "is read from the tree DF_?/cand, but was from DF_*/cand" in other


@pytest.mark.parametrize("suffix", ["root", "parquet"])
def test_laddu_reads_a_copy_with_its_weights(suffix):
    laddu = pytest.importorskip("laddu")
    events = generate(100, 100)
    events |= {f"beam_{part}": events["m3pi"] + i for i, part in enumerate(["px", "py", "pz", "e"])}
    write_tree("in.root", events)
    config = configure("in.root", file=f"q.{suffix}", mode="copy", rename={"Q": "weight"})
    command("run", config)
    dataset = getattr(laddu, f"read_{suffix}")(f"q.{suffix}")
    assert_array_equal(dataset.weights(), qfactor_cli.load(config)["Q"])
    assert list(dataset.p4_names()) == ["beam"]


def with_pasted_drop(config, message):
    return "run", config, "--set", "output.drop=" + re.search(r"output.drop: (.*)", message)[1]


@needs_root
@pytest.mark.parametrize("files", [["unfilled.root"], ["plain.root", "unfilled.root"]])
def test_an_unfilled_branch_is_named_before_the_fits(tmp_path, files):
    in_root(MAKE_UNFILLED, tmp_path)
    message = refused("check", config := configure(files, mode="copy"))
    assert "'off'" in message
    assert "damaged" not in message
    command(*with_pasted_drop(config, message))
    assert arrays("q.root")["m3pi"].size == 200 * len(files)


@pytest.mark.parametrize("target", ["root", "parquet", "csv"])
@pytest.mark.parametrize("suffix", ["root", "parquet", "csv"])
def test_files_may_differ_in_what_is_dropped(suffix, target):
    def write(path, columns):
        if suffix != "csv":
            return (write_tree if suffix == "root" else save)(path, columns)
        table = np.column_stack([*columns.values()])
        return np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")

    first, second = generate(50, 50), generate(50, 50, seed=1)
    write(f"a.{suffix}", {"old": np.ones(100)} | first)
    write(f"b.{suffix}", second | {"new": np.ones(100)})
    config = configure([f"a.{suffix}", f"b.{suffix}"], file=f"q.{target}", mode="copy")
    done = command(*with_pasted_drop(config, refused("run", config)), "--json")
    assert json.loads(done.stdout)["events"] == 200
    tree = "events" if suffix == "root" else "qfactor"
    if target == "csv":
        copy = np.genfromtxt("q.csv", delimiter=",", skip_header=1, names=True)
    else:
        copy = pq.read_table("q.parquet") if target == "parquet" else arrays("q.root", tree)
    assert_array_equal(copy["phi"], np.concatenate([first["phi"], second["phi"]]))
