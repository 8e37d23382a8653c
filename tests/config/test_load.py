"""Reading a config: values, paths, messages and limits."""

import codecs
import math
from pathlib import Path

import pytest

from qfactor_cli.config.load import load_config
from qfactor_cli.errors import InputError
from tests.config.support import PAPER, changed, load, refusal
from tests.support import paper_config

ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)


def test_the_papers_config(tmp_path):
    config = load(tmp_path, PAPER)
    assert config.input.files == [str(tmp_path / "omega.root")]
    assert config.reference[0].range == (0.68, 0.88)
    assert [c.scale for c in config.neighbours.coordinates] == [2, 2 * math.pi]
    assert config.signal[0].parameters == {"mean": 0.78256, "width": 0.00844, "sigma": 0.005}
    assert load_config(config.resolved()) == config


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + PAPER.encode(),
        *(PAPER.encode(code) for code in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        PAPER.replace("\n", "\r\n").encode(),
        PAPER.replace("\n", "\r").encode(),
        PAPER.replace("\n", "  \n\n").encode(),
        PAPER.replace("\n", "\t\n").encode(),
        PAPER.replace("n_c: 100", "n_c:\t100\t# tabs").encode(),
        f"---\n{PAPER}...\n".encode(),
        PAPER.rstrip().encode(),
        PAPER.replace("neighbours", "neighbors").encode(),
        f"{PAPER}fit:\n  # bootstrap: 10\n".encode(),
        f"# Auflösung, µ\n{PAPER}".encode("cp1252"),
    ],
    ids=range(15),
)
def test_however_it_was_saved(tmp_path, data):
    assert load(tmp_path, data) == load(tmp_path, PAPER)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("1E3", 1000),
        (".5", 0.5),
        ("'0.25'", 0.25),
        ("-2^2", -4),
        ("1/2", 0.5),
        ("−0.5", -0.5),
        ("TMath::Pi() / 2", math.pi / 2),
        ("2*np.pi", math.tau),
        ("2*M_PI", math.tau),
        ("TMath::TwoPi()", math.tau),
        ("TMath::PiOver2() - math.pi/2 + numpy.e", math.e),
        ("90*TMath::DegToRad()", math.pi / 2),
        ("TMath::Log10(100) * np.sqrt(4) * std::exp(0) * TMath::E()", 4 * math.e),
        ("log10(1000) * sqrt(4)", 6),
    ],
)
def test_numbers(tmp_path, text, value):
    assert load(tmp_path, changed("0.78256", text)).signal[0].parameters["mean"] == value


@pytest.mark.parametrize("name", ["no", "010", "1:30", "2018.10", "1e3", "2018", "2018-01-01"])
def test_names_keep_their_spelling(tmp_path, name):
    text = changed("input: {files: omega.root}", f"input:\n  files: {name}\n  tree: {name}")
    source = load(tmp_path, text).input
    assert (source.files, source.tree) == ([str(tmp_path / name)], name)


def test_a_change_to_an_alias_leaves_its_anchor(tmp_path):
    text = changed("signal: {", "signal: &peak {").replace(
        "{shape: polynomial, degree: 1}", "[*peak, {<<: *peak, mean: 0.7}]"
    )
    config = load(tmp_path, text, "background.0.mean=0.8")
    assert [c.parameters["mean"] for *_, c in config.components()] == [0.78256, 0.8, 0.7]


def test_paths(tmp_path, monkeypatch):
    (folder := tmp_path / "a" / "b").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", "/home/me")
    files = "[x.root, ../y.root:t, /z.root, ~/h.root, 'root://server//f.root', '-']"
    shapes = "[{shape: template, files: mc.root}, {shape: python, function: 'f.py:g'}]"
    text = changed("omega.root", files).replace("{shape: polynomial, degree: 1}", shapes)
    config = load(folder, text)
    assert config.input.files == [
        f"{folder}/x.root",
        f"{tmp_path}/a/y.root:t",
        "/z.root",
        "/home/me/h.root",
        "root://server//f.root",
        "-",
    ]
    assert config.output.file == f"{folder}/omega_q.root"
    assert config.background[0].files == [f"{folder}/mc.root"]
    assert config.background[1].function == f"{folder}/f.py:g"

    settings = ["background.0.files=2018"]
    config = load_config("a/b/config.yaml", settings=settings, inputs=["i.root"], output="o.root")
    typed = [*config.input.files, config.output.file, *config.background[0].files]
    assert typed == [str(tmp_path / name) for name in ("i.root", "o.root", "2018")]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n_c:", "nc:", "neighbours.nc: unknown key. Did you mean 'n_c'?"),
        ("files:", "file:", "input.file: unknown key. Did you mean 'files'?"),
        ("output:", "select: a > 1\noutput:", "select: unknown key. It belongs at input.select"),
        ("signal:", "  signal:", "neighbours.signal: unknown key. It belongs at the top level"),
        ("  n_c: 100\n", "", "neighbours.n_c: is missing"),
        ("n_c: 100", "n_c:", "neighbours.n_c: is blank"),
        ("n_c: 100", "n_c: 100\n  n_c: 200", "line 5: the key 'n_c' is repeated"),
        ("output:", "neighbors: {}\noutput:", "both neighbours and neighbors"),
        ("n_c: 100", "n_c: 10.5", "neighbours.n_c: needs a whole number, not 10.5"),
        ("n_c: 100", "n_c: 1,000", "no commas"),
        ("n_c: 100", "n_c: true", "neighbours.n_c: needs a finite number"),
        ("n_c: 100", "n_c: 0100", "neighbours.n_c: needs a finite number"),
        ("0.78256", "0,78256", "signal.78256: is not a key: write numbers with a decimal point"),
        ("[0.68, 0.88]", "[0,68, 0,88]", "decimal point"),
        ("[0.68, 0.88]", "[0.88, 0.68]", "reference: range must go from low to high"),
        ("0.78256", "782 MeV", "signal.mean: needs a finite number"),
        ("0.78256", ".nan", "signal.mean: needs a finite number"),
        ("0.78256", "1e999", "signal.mean: needs a finite number"),
        ("0.78256", "9**9**9", "signal.mean: needs a finite number"),
        ("n_c: 100", "n_c: " + "log10" * 39 + "x", "neighbours.n_c: needs a finite number"),
        ("0.005", "{start: 1, min: 2, max: 3}", "signal.sigma: start (1) lies outside"),
        ("0.005", "{start: 2, min: 1}", "signal.sigma.max: is missing"),
        ("scale: 2}", "scale: -2}", "coordinates.0.scale: needs range, std, rank or a positive"),
        ("scale: 2}", "scale:2}", "put a space after the colon"),
        ("column: phi", "column: atan2(y, x)", "expression that holds a comma in quotes"),
        ("omega_q.root", "q.root, mode: clone", "output.mode: must be 'friend' or 'copy'"),
        ("omega_q.root", "{stem}.root", "in quotes"),
        ("{files: omega.root}", "\n  select: ! (a > 1)", "leading ! as a tag"),
        ("{files: omega.root}", "\n  select: &good", "leading & as an anchor"),
        ("{files: omega.root}", "!!python/object/apply:os.getcwd []", "tag"),
        ("{files: omega.root}", "omega.root", "input: needs keys and values"),
        ("omega.root", r'"a\0b"', "input.files: holds a character that is not text"),
        ("omega.root", r'"\UFFFFFFFF"', "backslash"),
        ("n_c: 100", "n_c:\xa0100 #", "line 4: this holds a no-break space"),
        ("  n_c", "\tn_c", "line 4: not valid YAML"),
        ("m3pi", "m\x003pi", "line 2: the character U+0000"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    assert message in refusal(tmp_path, changed(old, new))


def test_what_is_no_config(tmp_path):
    for text in ("", "[1, 2]", "mass,phi\n1,2\n"):
        assert "is not a config" in refusal(tmp_path, text)
    assert "line 2: this is not UTF-8" in refusal(tmp_path, changed("m3pi", "mµ").encode("cp1252"))
    for path in (tmp_path / "absent.yaml", tmp_path):
        with pytest.raises(InputError, match=f"Cannot read the config {path}"):
            load_config(path)
    with pytest.raises(InputError, match="too large"):
        load_config(Path("/dev/zero"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAPER + "#" * 1_000_000, "over 1,000,000 bytes"),
        (ALIAS_BOMB, "aliases may expand"),
        ("a: &a [*a]", "aliases may expand"),
        (f"a: &a {'x' * 20_000}\nb: [{'*a, ' * 100}]", "aliases may expand"),
        ("[" * 100_000, "nest 30 deep"),
    ],
    ids=["bytes", "bomb", "cycle", "characters", "depth"],
)
def test_limits_of_the_file(tmp_path, text, message):
    assert message in refusal(tmp_path, text)


@pytest.mark.parametrize(
    ("key", "most", "value"),
    [
        ("neighbours.n_c", 100_000, str),
        ("fit.bootstrap", 10_000, str),
        ("background.degree", 20, str),
        ("neighbours.coordinates", 32, lambda n: str(["x"] * n)),
        ("neighbours.group_by", 32, lambda n: str(["x"] * n)),
        ("signal", 16, lambda n: str([{"shape": "polynomial", "degree": 0}] * n)),
        ("reference", 2, lambda n: str([{"column": "m", "range": [0, 1]}] * n)),
    ],
)
def test_limits_of_keys(tmp_path, key, most, value):
    load(tmp_path, PAPER, f"{key}={value(most)}")
    message = refusal(tmp_path, PAPER, f"{key}={value(most + 1)}")
    assert f"{key}: " in message
    assert f"at most {most}" in message


@pytest.mark.parametrize("word", ["off", "false"])
def test_refitting_can_be_turned_off_by_name(word):
    config = paper_config(fit={"refit_above": 2})
    assert load_config(config, settings=[f"fit.refit_above={word}"]).fit.refit_above is None


@pytest.mark.parametrize("key", ["signal.files", "signal.files.0", "signal.files[0]"])
def test_a_path_in_a_variation_follows_the_config(tmp_path, key):
    config = load(tmp_path, f"{PAPER}\nanalysis: {{variations: {{mc: '{key}=b.root'}}}}")
    [[setting]] = config.analysis.variations["mc"]
    assert setting.endswith(f'="{tmp_path / "b.root"}"')
