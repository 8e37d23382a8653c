"""Whatever the config holds, it loads or gets an InputError, and nothing else happens."""

import copy
import json
import os
import random
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qfactor_cli.config import syntax
from qfactor_cli.config.load import load_config
from qfactor_cli.config.values import number
from qfactor_cli.errors import InputError
from qfactor_cli.model.model import Model
from tests.config.support import PAPER, load

ROUNDS = int(os.environ.get("QFACTOR_FUZZ_ROUNDS", "300"))
seeded = settings(max_examples=ROUNDS // 4, derandomize=True, database=None, deadline=None)

PIECES = [
    *"{}[],:#&*!|>'\"%@`\\?=-\t\n\r\0 \x85\u2028\ufeff\ufffd",
    *(
        "<<: ",
        "<<: *a",
        "&a ",
        "*a",
        "!!binary ",
        "---\n",
        "- ",
        "? ",
        "~",
        "null",
        "1e999",
        "9" * 400,
    ),
    *("shape: product, factors: ", "shape: python, function: ", "shape: template, files: "),
    *(r'"\ud800"', r'"\udcff"', "__import__('os').mkdir('made')", "../", "~/", "{stem}", "²"),
]
KEYS = [
    *("input", "files", "select", "reference", "column", "range", "neighbours", "neighbors"),
    *("coordinates", "scale", "period", "signal", "background", "shape", "name", "factors"),
    *("function", "sigma", "start", "min", "max", "fit", "output", "file", "rename", "prefix"),
    *("farm", "0", "1", "²", "<fixed>", "model_config"),
]
WORDS = ["product", "python", "template", "polynomial", "gaussian", "gaussian2d", "2*pi", "\udcff"]
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=5),
    st.sampled_from(WORDS),
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=4)
    ),
    max_leaves=8,
)


def loads_or_refuses(loader, *arguments, **options):
    with suppress(InputError):
        config = loader(*arguments, **options)
        Model(config)
        recorded = json.loads(json.dumps(config.resolved(), allow_nan=False))
        assert load_config(recorded).resolved() == recorded
        return True
    return False


def test_damaged_files_and_settings(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    rng, loaded = random.Random(1), 0
    for _ in range(ROUNDS):
        text = PAPER
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 0, 1, 8]) :]
        loaded += loads_or_refuses(load, tmp_path, text)
        key = ".".join(rng.choices(KEYS, k=rng.randint(1, 4)))
        value = "".join(rng.choices(PIECES + WORDS, k=rng.randint(0, 3)))
        key = rng.choice([key, "input.select", "input.files", "output.prefix", "signal.mean"])
        loaded += loads_or_refuses(load, tmp_path, PAPER, f"{key}={value}")
    assert ROUNDS / 50 < loaded < ROUNDS
    assert [path.name for path in tmp_path.iterdir()] == ["config.yaml"]
    assert capfd.readouterr() == ("", "")


@seeded
@given(st.data(), values)
def test_any_value_under_any_key(data, value):
    node = config = copy.deepcopy(syntax.parse(PAPER, "the paper"))
    while True:
        keys = (
            range(len(node))
            if isinstance(node, list)
            else [*node, data.draw(st.sampled_from(KEYS))]
        )
        key = data.draw(st.sampled_from(keys))
        child = node[key] if isinstance(node, list) else node.get(key)
        if not isinstance(child, dict | list) or data.draw(st.integers(0, 3)) == 0:
            break
        node = child
    node[key] = value
    loads_or_refuses(load_config, config)


@seeded
@given(st.text() | st.lists(st.sampled_from(PIECES + KEYS)).map("".join))
def test_quoted_text_reads_back(text):
    quoted = syntax.quote(text)
    assert len(quoted.splitlines()) == 1
    assert syntax.parse(f"a: {quoted}\nb: [{quoted}]", "text") == {"a": text, "b": [text]}


@seeded
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:.17E}"]))
def test_every_float_reads_back(value, form):
    text = form.format(value)
    assert number(syntax.parse(text, "text")) == number(text) == value


@pytest.mark.parametrize(
    "text", ["1if pi else 2", "1or 2", "1 # 2", "'\\d'", "pi.real", "e()", "1j"]
)
def test_a_constant_is_only_arithmetic(text, recwarn):
    with pytest.raises(ValueError, match="needs a finite number"):
        number(text)
    assert not recwarn
