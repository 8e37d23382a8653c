"""ROOT itself reads what real runs wrote."""

import shutil

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal

from qfactor_cli import compute
from qfactor_cli.toy import generate
from tests.commands.support import command
from tests.io.support import FORMS, PLAIN, arrays, in_root, needs_root
from tests.support import ROOT, paper_config, read_result

pytestmark = needs_root

# Three pions of equal energy, at rest together, have the mass that is asked for.
MAKE_AMPTOOLS = """
ROOT.gInterpreter.Declare(r'''
void make(std::vector<double> masses) {
  TFile file("kin.root", "RECREATE");
  TTree kin("kin", "kin");
  int n = 4; float state[4][4], beam[4] = {};
  kin.Branch("NumFinalState", &n, "NumFinalState/I");
  TString parts[] = {"E", "Px", "Py", "Pz"};
  for (int k = 0; k < 4; k++) {
    kin.Branch(parts[k] + "_FinalState", state[k], parts[k] + "_FinalState[NumFinalState]/F");
    kin.Branch(parts[k] + "_Beam", beam + k, parts[k] + "_Beam/F");
  }
  TRandom3 random(1);
  for (double mass : masses) {
    beam[0] = beam[3] = random.Uniform(8, 9);
    for (int k = 0; k < 4; k++) state[k][0] = random.Uniform(k ? -0.5 : 1, k ? 0.5 : 1.5);
    for (int j = 1; j < 4; j++) {
      state[0][j] = mass / 3; state[1][j] = 0.1 * (j - 2); state[2][j] = j == 2 ? 0.1 : -0.05;
      state[3][j] = 0;
    }
    kin.Fill();
  }
  kin.Write();
}''')
ROOT.make(json.load(open("masses.json")))
"""

READ = """
file = ROOT.TFile("plain.root")
tree = file["events"]
tree.AddFriend("qfactor", "plain_q.root")
tree.Draw("cos_theta >> h(10, -1, 1)", "Q", "goff")
result["histogram"] = [ROOT.gDirectory.Get("h").GetBinContent(i + 1) for i in range(10)]
result["sum"] = ROOT.RDataFrame(tree).Define("w", "Q * cos_theta * cos_theta").Sum("w").GetValue()

for name, pattern in {"combined": "all.root", "each": "weights/*.root"}.items():
    chain, friend = ROOT.TChain("events"), ROOT.TChain("qfactor")
    chain.Add("chain_*.root")
    friend.Add(pattern)
    chain.AddFriend(friend)
    result[name] = drawn(chain, "mass * Q")

ROOT.gInterpreter.Declare(r'''
std::vector<double> as_amptools_reads(const char* name, bool weighted) {
  TFile file(name);
  auto kin = file.Get<TTree>("kin");
  int n; float state[4][9], beam[4], weight = 1;
  TString parts[] = {"E", "Px", "Py", "Pz"};
  kin->SetBranchAddress("NumFinalState", &n);
  for (int k = 0; k < 4; k++) {
    kin->SetBranchAddress(parts[k] + "_FinalState", state[k]);
    kin->SetBranchAddress(parts[k] + "_Beam", beam + k);
  }
  if (weighted) kin->SetBranchAddress("Weight", &weight);
  std::vector<double> out;
  for (int i = 0; i < kin->GetEntries(); i++) {
    kin->GetEntry(i);
    out.push_back(weight);
    for (int k = 0; k < 4; k++) {
      out.push_back(beam[k]);
      out.insert(out.end(), state[k], state[k] + n);
    }
  }
  return out;
}''')
result["input"] = list(ROOT.as_amptools_reads("kin.root", False))
result["copy"] = list(ROOT.as_amptools_reads("kin_weighted.root", True))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("root")


@pytest.fixture(scope="module")
def seen(folder):
    for name in ("plain.root", "chain_a.root", "chain_b.root"):
        shutil.copy(FORMS / name, folder)
    config = paper_config(reference={"column": "mass", "range": [0.7, 0.86]})
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    masses = generate(1000, 1000)["m3pi"].tolist()
    # These lie outside the range, and so get the weight 0.
    masses[::200] = [0.9] * 10
    (folder / "masses.json").write_text(str(masses))
    in_root(MAKE_AMPTOOLS, folder)
    for path, source, output in (
        (folder / "config.yaml", "plain.root", "plain_q.root"),
        (folder / "config.yaml", "chain_*.root", "all.root"),
        (folder / "config.yaml", "chain_*.root", "weights/{stem}.root"),
        (ROOT / "configs" / "amptools.yaml", "kin.root", "kin_weighted.root"),
    ):
        command("run", path, "--input", folder / source, "--output", folder / output)
    return in_root(READ, folder)


def test_a_weighted_draw_and_sum_match_numpy(folder, seen):
    cos_theta, q = arrays(PLAIN)["cos_theta"], read_result(str(folder / "plain_q.root"))["Q"]
    assert q.sum() > 900
    # Draw fills a histogram of floats.
    assert_allclose(seen["histogram"], np.histogram(cos_theta, 10, (-1, 1), weights=q)[0], 1e-5)
    assert seen["sum"] == pytest.approx(q @ cos_theta**2, rel=1e-12)


@pytest.mark.parametrize("friend", ["combined", "each"])
def test_a_chain_gets_the_weights_of_the_whole_file(folder, seen, friend):
    q = read_result(str(folder / "plain_q.root"))["Q"]
    assert_array_equal(seen[friend], arrays(PLAIN)["mass"] * q)


def test_the_shipped_config_makes_what_amptools_reads(folder, seen):
    before, after = (np.reshape(seen[name], (-1, 21)) for name in ("input", "copy"))
    q = compute(ROOT / "configs" / "amptools.yaml", settings=f"input.files={folder}/kin.root")["Q"]
    # AmpTools divides by each weight.
    assert 0 < np.count_nonzero(q == 0) == 2000 - len(after)
    assert_array_equal(after[:, 0], q[q != 0].astype("f4"))
    assert_array_equal(after[:, 1:], before[q != 0, 1:])
    truth = generate(1000, 1000)
    assert after[:, 0].sum() == pytest.approx(1000, abs=60)
    assert np.corrcoef(after[:, 0], truth["true_Q"][q != 0])[0, 1] > 0.9
