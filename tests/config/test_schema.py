"""The JSON Schema and the config reference."""

import re
import string

import pytest
import yaml
from jsonschema import Draft7Validator

from qfactor_cli.config import syntax
from qfactor_cli.config.load import load_config
from qfactor_cli.config.values import CONSTANT_PATTERN
from qfactor_cli.config_export.json_schema import json_schema
from qfactor_cli.errors import InputError
from qfactor_cli.model.building import SHAPE_NAMES
from qfactor_cli.model.model import Model
from tests.commands.support import command
from tests.config.support import PAPER, changed
from tests.support import ROOT

VALIDATOR = Draft7Validator(json_schema())
LINE, FALLING = "{shape: polynomial, degree: 1}", "shape: exponential, slope: -1"


@pytest.mark.parametrize(
    ("file", "options"), [("config.schema.json", []), ("config.md", ["--markdown"])]
)
def test_the_committed_file_is_current(file, options):
    remedy = " ".join(["Run: qfactor schema", *options, f"> docs/{file}"])
    assert (ROOT / "docs" / file).read_text("utf-8") == command("schema", *options).stdout, remedy


def test_the_schema_is_valid_and_the_page_is_whole():
    Draft7Validator.check_schema(json_schema())
    page = (ROOT / "docs" / "config.md").read_text("utf-8")
    assert all(f"| `{name}` |" in page or f"### {name}\n" in page for name in SHAPE_NAMES)
    headings = {h.lower().replace(" ", "-") for h in re.findall("^#+ (.*)", page, re.MULTILINE)}
    assert set(re.findall(r"\]\(#(.*?)\)", page)) <= headings
    assert not re.search(r"\|  \|$", page.partition("## Shapes")[0], re.MULTILINE)
    Model(load_config(syntax.parse(re.search("```yaml\n(.*?)```", page, re.DOTALL)[1], "page")))


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda p: p.name)
def test_shipped_configs(path):
    VALIDATOR.validate(yaml.safe_load(path.read_text("utf-8")))
    load_config(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("neighbours", "neighbors"),
        ("omega.root", "[a.root, 2018]"),
        ("{column: m3pi, range: [0.68, 0.88]}", "[{column: m3pi, range: [0, 2*pi]}]"),
        ("{column: cos_theta, scale: 2}", "cos_theta"),
        ("\n    - {column: cos_theta, scale: 2}\n    - {column: phi, scale: 2*pi}", " phi"),
        ("scale: 2*pi", "scale: rank, period: 2*pi"),
        ("n_c: 100", "n_c: 1e2\n  group_by: run\n  scale: std\n  include_self: false"),
        ("0.005", "{start: 5e-3, min: 0.001, max: 0.02, fit: global}"),
        (LINE, f"[{LINE}, {{shape: exponential, slope: -1, name: tail}}]"),
        (LINE, "{shape: template, files: mc.root, bandwidth: 0.01}"),
        (LINE, f"{{shape: python, function: '{__file__}:f', a: {{start: 1, min: 0, max: 2}}}}"),
        ("0.005", "{start: 5e-3, min: 0.001, max: 0.02, fit: smooth, varies_with: phi}"),
        ("0.005", "0.004 + 0.001 * abs(cos_theta)"),
        ("sigma: 0.005}", "sigma: 2 * s}\nparameters: {s: {start: 1, min: 0.5, max: 2}}"),
        ("[0.68, 0.88]", "[0.68, 0.88], exclude: [[0.7, 0.71]]"),
        (LINE, "{shape: template, files: mc.root, shift: {start: 0, min: -1, max: 1}, smear: 1}"),
        (LINE, f"{{shape: sum, parts: [{{{FALLING}, fraction: 0.5}}, {{{FALLING}}}]}}"),
        ("output:", "fit:\noutput:"),
        ("omega_q.root", "q.root, rename: {Q: Weight}, dtype: float32"),
    ],
)
def test_schema_and_loader_accept(old, new):
    data = syntax.parse(changed(old, new), "text")
    VALIDATOR.validate(data)
    Model(load_config(data))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("output:", "ouput:"),
        ("files:", "file:"),
        ("scale: 2}", "scael: 2}"),
        ("scale: 2}", "scale: rnak}"),
        ("scale: 2}", "scale: 0}"),
        ("n_c: 100", "n_c: 1"),
        ("n_c: 100", "n_c: many"),
        ("  n_c: 100\n", ""),
        ("output:", "neighbors: {n_c: 9, coordinates: x}\noutput:"),
        (PAPER[PAPER.index("neighbours") : PAPER.index("signal")], ""),
        ("[0.68, 0.88]", "[0.68]"),
        ("voigtian", "voigt"),
        ("voigtian", "gaussian"),
        ("sigma: 0.005", "sigma: -1"),
        (", sigma: 0.005", ""),
        ("0.005", "{start: 0.005, min: 0.001, max: 0.02, step: 1}"),
        ("degree: 1", "degree: 21"),
        ("degree: 1", "degree: 1, slope: 1"),
        (LINE, "[]"),
        (LINE, f"{{shape: product, factors: [{LINE}, {{shape: gaussian}}]}}"),
        ("output:", "farm: {memroy: 2G}\noutput:"),
    ],
)
def test_schema_and_loader_refuse(old, new):
    data = syntax.parse(changed(old, new), "text")
    assert not VALIDATOR.is_valid(data)
    with pytest.raises(InputError):
        Model(load_config(data))


def test_no_text_matches_the_pattern_of_numbers_in_two_ways():
    """Sardinas and Patterson's test. Otherwise a mismatch takes exponential time."""
    signs, *words = CONSTANT_PATTERN.removeprefix("(?:").removesuffix(")+").split("|")
    assert all(re.fullmatch(r"[\w:]+", word) for word in words)
    words += re.findall(signs, string.printable)
    assert len(set(words)) == len(words)

    def rests(starts, wholes):
        return {w[len(s) :] for s in starts for w in wholes if w != s and w.startswith(s)}

    dangling = rests(words, words)
    while more := (rests(dangling, words) | rests(words, dangling)) - dangling:
        dangling |= more
    assert not dangling & set(words)
