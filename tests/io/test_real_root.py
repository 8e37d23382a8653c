"""ROOT itself writes inputs for us and reads our outputs."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli.io.locations import expand
from qfactor_cli.output import output as output_module
from tests.io.support import (
    FORMS,
    PLAIN,
    arrays,
    fitted,
    in_root,
    needs_root,
    read,
    write,
    write_tree,
)

pytestmark = needs_root

FORMULAS = [
    "-x^2 + 2^-x",
    "n/2",
    "n % 4 + 10 * fmod(n - 9, 4)",
    "!(x > 1) && n != 2 || x > 4",
    "TMath::ATan2(x, n) * TMath::Sign(2., 1 - x)",
    *(f"p4.{name}()" for name in ("M", "M2", "Pt", "Eta", "Phi", "Theta", "CosTheta", "P")),
    "p4.Rapidity()",
    "p4.Beta()",
    "polar.M()",
    "polar.Px()",
    "polar.E()",
]

MAKE_INPUTS = """
ROOT.gInterpreter.Declare(r'''
void make_inputs() {
  TFile amptools("amptools.root", "RECREATE");
  TTree kin("kin", "kin");
  int n; float E[9], Px[9], beam; unsigned char few; short hits[255]; char tag[9];
  kin.Branch("NumFinalState", &n, "NumFinalState/I");
  kin.Branch("E_FinalState", E, "E_FinalState[NumFinalState]/F");
  kin.Branch("Px_FinalState", Px, "Px_FinalState[NumFinalState]/F");
  kin.Branch("E_Beam", &beam, "E_Beam/F");
  kin.Branch("few", &few, "few/b");
  kin.Branch("hits", hits, "hits[few]/S");
  kin.Branch("tag", tag, "tag/C");
  for (int i = 0; i < 250; i++) {
    n = i % 5; beam = i; few = i % 100; strcpy(tag, i % 2 ? "odd" : "even");
    for (int j = 0; j < n; j++) { E[j] = i + j; Px[j] = -j; }
    for (int j = 0; j < few; j++) hits[j] = j;
    kin.Fill();
  }
  kin.Write();
  TFile objects("objects.root", "RECREATE");
  TTree t("t", "t");
  double x; TLorentzVector p4; ROOT::Math::PtEtaPhiMVector polar; std::string word;
  std::vector<std::vector<double>> nested; std::vector<ROOT::Math::XYZTVector> jets;
  TClonesArray clones("TLorentzVector");
  t.Branch("x", &x); t.Branch("n", &n); t.Branch("p4", &p4); t.Branch("polar", &polar);
  t.Branch("word", &word); t.Branch("nested", &nested); t.Branch("jets", &jets);
  t.Branch("clones", &clones, 32000, 0);
  for (n = 0; n < 6; n++) {
    x = 0.9 * n; p4.SetPxPyPzE(x - 2, 1 - x, 0.5, 3); polar.SetCoordinates(1 + x, x - 1, -2, 0.1);
    word = n % 2 ? "odd" : "even"; nested.push_back({x, -x}); jets.emplace_back(polar);
    t.Fill();
  }
  t.Write();
}''')
ROOT.make_inputs()
file = ROOT.TFile("objects.root")
tree = file["t"]
for formula in FORMULAS:
    count = tree.Draw(formula, "", "goff")
    result[formula] = [tree.GetV1()[i] for i in range(count)]
"""

READ_OUTPUTS = """
for name, pattern in {"combined": "all.root", "each": "q/*.root"}.items():
    chain, friend = ROOT.TChain("events"), ROOT.TChain("qfactor")
    chain.Add("in/*.root")
    friend.Add(pattern)
    chain.AddFriend(friend)
    result[name] = drawn(chain, "mass * Q + Q_replicas[2]")
result["order"] = [file.GetTitle().rpartition("/")[2] for file in chain.GetListOfFiles()]
result["sum"] = ROOT.RDataFrame(chain).Define("w", "mass * Q").Sum("w").GetValue()
file = ROOT.TFile("all.root")
result["class"] = file["qfactor"].ClassName()
result["program"] = json.loads(str(file["qfactor_provenance"].GetString()))["program"]

ROOT.gInterpreter.Declare(r'''
std::vector<double> read_copy() {
  TFile file("copy.root");
  auto kin = file.Get<TTree>("kin");
  int n; float E[9], Px[9], beam, weight; unsigned char few; short hits[255]; char tag[9];
  kin->SetBranchAddress("NumFinalState", &n); kin->SetBranchAddress("E_FinalState", E);
  kin->SetBranchAddress("Px_FinalState", Px); kin->SetBranchAddress("E_Beam", &beam);
  kin->SetBranchAddress("Weight", &weight); kin->SetBranchAddress("few", &few);
  kin->SetBranchAddress("hits", hits); kin->SetBranchAddress("tag", tag);
  std::vector<double> out;
  for (int i = 0; i < kin->GetEntries(); i++) {
    kin->GetEntry(i);
    for (double v : {1. * n, n ? E[n - 1] : 0., n ? Px[n - 1] : 0., 1. * beam, 1. * weight,
                     few ? hits[few - 1] : 0., 1. * strlen(tag)}) out.push_back(v);
  }
  return out;
}''')
result["copy"] = list(ROOT.read_copy())
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("root")


@pytest.fixture(scope="module")
def drawn(folder):
    return in_root(f"FORMULAS = {FORMULAS!r}\n{MAKE_INPUTS}", folder)


@pytest.fixture(scope="module")
def seen(folder, drawn):
    (folder / "in").mkdir()
    shutil.copy(FORMS / "chain_a.root", folder / "in" / "run10.root")
    shutil.copy(FORMS / "chain_b.root", folder / "in" / "run2.root")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(output_module, "BATCH_BYTES", 3000)
        write(folder / "all.root", [folder / "in" / "*.root"])
        write(folder / "q" / "{stem}.root", [folder / "in" / "*.root"])
        options = {"mode": "copy", "rename": {"Q": "Weight"}, "dtype": "float32"}
        write(folder / "copy.root", [folder / "amptools.root"], **options)
    return in_root(READ_OUTPUTS, folder)


def test_expressions_agree_with_draw(folder, drawn):
    for formula, values in zip(FORMULAS, read(folder / "objects.root", *FORMULAS), strict=True):
        assert_allclose(values, drawn[formula], rtol=1e-12, err_msg=formula)


@pytest.mark.usefixtures("drawn")
def test_standard_containers(folder):
    values = read(folder / "objects.root", "word == 'odd'", "nested[n][1]", "jets[-1].Pt()")
    n = np.arange(6)
    assert_allclose(values, [n % 2, -0.9 * n, 1 + 0.9 * n])


def test_a_chain_reads_combined_and_separate_friends(folder, seen):
    mass, ours = arrays(PLAIN)["mass"], fitted(0, 2000)
    for name in ("combined", "each"):
        assert_allclose(seen[name], mass * ours["Q"] + ours["Q_replicas"][:, 2], rtol=1e-15)
    assert seen["sum"] == pytest.approx(mass @ ours["Q"], rel=1e-12)
    assert (seen["class"], seen["program"]) == ("TTree", "qfactor")
    assert expand([f"{folder}/in/*.root"]) == [f"{folder}/in/{name}" for name in seen["order"]]


def test_set_branch_address_reads_a_copy_with_shared_counters(seen):
    i = np.arange(250)
    n, weight = i % 5, fitted(0, 250)["Q"].astype(np.float32)
    expected = [
        n,
        (i + n - 1) * (n > 0),
        (1 - n) * (n > 0),
        i,
        weight,
        (i % 100 - 1).clip(0),
        4 - i % 2,
    ]
    assert_array_equal(np.reshape(seen["copy"], (250, 7)).T, expected)


def test_fmod_is_the_remainder_of_root(tmp_path):
    path = write_tree(tmp_path / "a.root", {"pdg": np.array([11, -11, 13, -211], np.int32)})
    script = """
    file = ROOT.TFile("a.root")
    result = [drawn(file["events"], formula) for formula in ("pdg % 10", "pdg % (-10)")]
    """
    assert_array_equal(read(path, "fmod(pdg, 10)", "fmod(pdg, -10)"), in_root(script, tmp_path))
