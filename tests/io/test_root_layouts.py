"""Trees in folders, leaf lists and objects that are not split, with ROOT as writer and judge."""

import json

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli.config.schema import Friend
from qfactor_cli.errors import InputError
from qfactor_cli.io.dataset import Dataset
from qfactor_cli.io.root import ttree
from qfactor_cli.starter.survey import survey
from tests.io.support import in_root, needs_root, python, read
from tests.support import PUBLIC_DATA, needs_public_data

FOLDERS = {"DF_10": [1.0, 2.0], "DF_2": [3.0], "DF_3": [], "DF_1": [4.0, 5.0]}


@pytest.fixture
def folders(tmp_path):
    with uproot.recreate(path := tmp_path / "AO2D.root") as file:
        for folder, values in FOLDERS.items():
            # The branches are in another order in one of them.
            columns = {"m": np.array(values), "x": -np.array(values)}
            columns = dict(sorted(columns.items(), reverse=folder == "DF_2"))
            file.mktree(
                f"{folder}/cand", columns | ({"late": np.ones(2)} if folder == "DF_1" else {})
            )
        file.mktree("DF_1/deeper/cand", {"m": np.zeros(9)})
        file.mktree("other/cand", {"y": np.zeros(1)})
    return path


def test_a_pattern_takes_all_matches_in_the_files_order(folders):
    assert_array_equal(read(folders, "m", tree="DF_*/cand", warn=pytest.fail), [1, 2, 3, 4, 5])
    assert_array_equal(read(f"{folders}:DF_?/c*", "x"), [-3, -4, -5])
    with pytest.raises(InputError, match="'late' cannot be read: the tree DF_10/cand lacks it"):
        read(folders, "late", tree="DF_*/cand")


def test_hints_lead_to_the_pattern(folders, tmp_path):
    with pytest.raises(InputError, match=r"several trees: DF_\*/cand, DF_1/deeper/cand, other"):
        read(folders, "m")
    for wrong in ("cand", "DF_*/cnd"):
        with pytest.raises(InputError, match=r"Did you mean 'DF_\*/cand'"):
            read(folders, "m", tree=wrong)
    with uproot.recreate(path := tmp_path / "plain.root") as file:
        for number in range(3):
            file.mktree(f"DF_{number}/cand", {"m": np.ones(2)})
    found = survey([str(path)], None, must_choose=True)
    assert (found.tree, found.dataset.rows) == ("DF_*/cand", 6)


def test_one_tree_of_many_gets_a_warning_unless_it_is_meant(folders):
    heard = []
    read(folders, "m", tree="DF_10/cand", warn=heard.append)
    assert len(heard) == 1
    assert "'DF_*/cand' to read them all, or '/DF_10/cand'" in heard[0]
    read(folders, "m", tree="/DF_10/cand", warn=pytest.fail)
    read(folders, "y", tree="other/cand", warn=pytest.fail)
    read([f"{folders}:{folder}/cand" for folder in FOLDERS], "m", warn=pytest.fail)


FORMULAS = [
    *("kin.m", "kin.pair[1]", "kin.chi2", "grid.g[1][2]", "grid.ok", "grid.big"),
    *("Sum$(hits.x)", "hits.after", "Sum$(far.a)", "Sum$(far.b)", "tagged.m", "one.M()"),
]
MAKE = """
ROOT.gInterpreter.Declare(r'''
void make() {
  TFile file("layouts.root", "RECREATE");
  TTree t("t", "t");
  struct { float m, pair[2], chi2; } kin;
  struct { unsigned big; float g[2][3]; bool ok; } grid;
  struct { int n; float after, x[3]; } hits;
  struct { double m; char tag[300]; } tagged;
  int count; float a[3], b[3]; Double32_t narrow;
  t.Branch("kin", &kin, "m/F:pair[2]:chi2", 900);
  t.Branch("grid", &grid, "big/i:g[2][3]/F:ok/O");
  t.Branch("hits", &hits, "n/I:after/F:x[n]/F", 700);
  t.Branch("tagged", &tagged, "m/D:tag/C");
  t.Branch("count", &count, "count/I");
  TBranch *far = t.Branch("far", a, "a[count]/F:b[count]/F");
  far->GetLeaf("b")->SetAddress(b);
  t.Branch("narrow", &narrow, "narrow/d");
  auto p4 = new TClonesArray("TLorentzVector"), gaps = new TClonesArray("TLorentzVector");
  auto v3 = new TClonesArray("TVector3"), v2 = new TClonesArray("TVector2");
  auto one = new TLorentzVector;
  t.Branch("P4", &p4, 3000, 0); t.Branch("gaps", &gaps, 32000, 0);
  t.Branch("V3", &v3, 32000, 0); t.Branch("V2", &v2, 32000, 0); t.Branch("one", &one, 2000, 0);
  TRandom3 r(1);
  for (int i = 0; i < 200; i++) {
    kin = {float(r.Rndm()), {1.f * i, -1.f * i}, 0.5f * i};
    grid.big = 4000000000u + i; grid.g[1][2] = i; grid.ok = i % 3;
    count = hits.n = i % 4; hits.after = -i; tagged.m = i; narrow = 5.1;
    strcpy(tagged.tag, i == 5 ? std::string(280, 'x').c_str() : i % 2 ? "odd" : "even");
    one->SetXYZM(r.Gaus(), r.Gaus(), r.Gaus(), 1 + r.Rndm());
    for (auto array : {p4, gaps, v3, v2}) array->Clear();
    for (int j = 0; j < count; j++) {
      hits.x[j] = r.Rndm(); a[j] = r.Rndm(); b[j] = 10 + r.Rndm();
      auto p = new ((*p4)[j]) TLorentzVector(r.Gaus(), r.Gaus(), r.Gaus(), 9);
      if (i % 7 == 0) TRef referenced(p);
      new ((*v3)[j]) TVector3(r.Gaus(), r.Gaus(), r.Gaus());
      new ((*v2)[j]) TVector2(i, j);
    }
    new ((*gaps)[i % 2]) TLorentzVector(0, 0, 0, i);
    t.Fill();
  }
  t.Branch("unfilled", &count, "unfilled/I");
  t.Write();
}''')
ROOT.make()
file = ROOT.TFile("layouts.root")
result = {formula: drawn(file['t'], formula) for formula in FORMULAS}
result["P4"] = [[p.M() for p in entry.P4] for entry in file['t']]
result["V3"] = [[v.Theta() for v in entry.V3] for entry in file['t']]
"""


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    return folder / "layouts.root", in_root(f"FORMULAS = {FORMULAS}{MAKE}", folder)


@needs_root
@pytest.mark.parametrize("batch_bytes", [1, 1 << 23])
def test_leaf_lists_and_objects_are_read_as_root_reads_them(layouts, batch_bytes, monkeypatch):
    path, by_root = layouts
    monkeypatch.setattr(ttree, "BATCH_BYTES", batch_bytes)
    for formula, ours in zip(FORMULAS, read(path, *FORMULAS), strict=True):
        assert_allclose(ours, by_root[formula], rtol=1e-12, err_msg=formula)
    for slot in range(3):
        found = read(path, f"P4[{slot}].M()", f"V3[{slot}].Theta()", "kin.m")
        for name, ours in zip(("P4", "V3"), found, strict=False):
            expected = [row[slot] if slot < len(row) else np.nan for row in by_root[name]]
            assert_allclose(ours, expected, rtol=1e-12)


@needs_root
def test_text_empty_slots_and_other_classes(layouts):
    path, row = layouts[0], np.arange(200)
    assert_array_equal(read(path, "tagged.tag == 'odd'"), (row % 2 == 1) & (row != 5))
    assert_array_equal(read(path, "gaps[0].E()"), np.where(row % 2, np.nan, row))
    assert_array_equal(read(path, "gaps[-1].E()"), row)
    assert_array_equal(read(path, "sum(V2.fX)"), row * (row % 4))


@needs_root
def test_a_branch_that_was_not_filled_is_named(layouts):
    with pytest.raises(InputError, match="'unfilled' cannot be read: it holds 0 of the tree's 200"):
        read(layouts[0], "unfilled")


@needs_root
def test_the_end_of_a_range_survives_double32(layouts):
    dataset = Dataset([str(layouts[0])], ranges={"narrow": (5.1, 6)})
    assert_array_equal(dataset.read(numbers={"key": "narrow"})["key"], 5.1)


@needs_public_data
def test_two_files_may_each_have_their_own_class_of_one_name():
    first, second = (
        str(PUBLIC_DATA / "public-forms" / f"uproot-{name}.root")
        for name in ("small-evnt-tree-nosplit", "issue46")
    )
    script = "import sys, uproot; print(uproot.open(sys.argv[1])['tree']['evt'].array().N.tolist())"
    alone = [json.loads(python(script, path).stdout) for path in (first, second)]
    both = read(first, "evt.N", "f.evt.N", friends=[Friend(files=second, name="f")])
    assert [column.tolist() for column in both] == alone


@needs_root
def test_arrays_without_offsets_are_read(tmp_path):
    script = """
        import numpy as np
        with ROOT.TFile("a.root", "RECREATE"):
            tree, features = ROOT.TTree("t", "t"), ROOT.TIOFeatures()
            features.Set(ROOT.Experimental.EIOFeatures.kGenerateOffsetMap)
            tree.SetIOFeatures(features)
            n, x = np.zeros(1, "i4"), np.zeros(9, "f4")
            tree.Branch("n", n, "n/I")
            tree.Branch("x", x, "x[n]/F", 1000)
            for row in range(900):
                n[0], x[:] = row % 7, row + np.arange(9)
                tree.Fill()
            tree.Write()
    """
    in_root(script, tmp_path)
    expected = [sum(range(row, row + row % 7)) for row in range(900)]
    assert read(tmp_path / "a.root", "sum(x)").tolist() == expected
