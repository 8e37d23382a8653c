"""The README's examples, run as they are written, and the links between the docs."""

import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qfactor_cli
from tests.support import ROOT

README = (ROOT / "README.md").read_text()
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)


def run(command, folder, **variables):
    environment = os.environ | {"PATH": PATH} | variables
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def shell(script, folder, **variables):
    return run(["bash", "-e", "-o", "pipefail", "-c", script], folder, **variables)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readme")
    printed = shell(examples("sh")[1], folder)
    assert "low,high,n_events,yield,error" in printed
    mean, *errors = map(float, printed.splitlines()[-1].split(",")[2:5])
    assert "= {:.3f} ± {:.3f} ± {:.3f},".format(mean, *errors).replace("-", "−") in README
    return folder


def test_the_pipe(folder):
    lines = shell(examples("sh")[2], folder).splitlines()
    assert [line.split(",")[0] for line in lines] == ["entry", "0", "1"]


def test_python(folder):
    total, _, error, *_ = run([sys.executable, "-c", examples("python")[0]], folder).split()
    assert float(total) == pytest.approx(10_000, abs=3 * float(error))


def test_the_papers_config(folder):
    (folder / "paper.yaml").write_text(examples("yaml")[0])
    assert '"fitted": 20000' in shell("qfactor run paper.yaml --output paper.csv --json", folder)


@pytest.mark.skipif(not importlib.util.find_spec("ROOT"), reason="ROOT is not installed")
def test_root(folder):
    total = 'printf("%f", events->GetHistogram()->GetSumOfWeights());'
    code = examples("cpp")[0].replace("\n", " ") + total
    script = f"import ROOT; ROOT.gROOT.SetBatch(); ROOT.gROOT.ProcessLine({code!r})"
    assert float(run([sys.executable, "-c", script], folder).split()[-1]) == pytest.approx(
        10_000, abs=400
    )


def test_completion(tmp_path):
    (line,) = re.findall(r"`(eval .*?)`", README)
    typed = "COMP_WORDS=(qfactor run --wor); COMP_CWORD=2"
    script = f"{line}; {typed}; _qfactor_completion qfactor; echo ${{COMPREPLY[@]}}"
    assert shell(script, tmp_path).split() == ["--workers", "--work-dir"]


def test_the_python_reference_has_every_public_name():
    listed = re.findall(r"auto\w+:: (\w+)", (ROOT / "docs" / "python-reference.md").read_text())
    assert {*listed, "__version__"} == {"qfactor_cli", *qfactor_cli.__all__}


def test_every_page_is_listed():
    listed = re.findall(r"\| \[.+?\]\((.+?)\) \|", (ROOT / "docs" / "index.md").read_text())
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in ROOT.glob("docs/*.md"))


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))],
    ids=lambda p: p.name,
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
