"""Each private hook of Numba and uproot that we use is still there, and still has its effect."""

import io
import runpy

import awkward as ak
import numba
import numpy as np
import pytest
import uproot

from qfactor_cli import borrowed
from qfactor_cli.compiled import jit, linking
from qfactor_cli.errors import QFactorError
from qfactor_cli.files import Memory
from qfactor_cli.output import root
from qfactor_cli.output.root import _keep_counter_type

KERNELS = """
import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from qfactor_cli.compiled.jit import helper, kernel
from qfactor_cli.compiled.scratch import small_vector

@helper
def doubled(x):
    scratch = small_vector()
    scratch[0] = 2 * x
    return scratch[0]

@kernel
def pair(x):
    return tuple_setitem((x, x), 1, doubled(x))

@kernel
def allocating(n):
    return np.empty(n).size
"""


@pytest.mark.parametrize("package", borrowed.HOOKS)
def test_a_missing_hook_is_named(package, monkeypatch):
    borrowed.require_hooks.__wrapped__(package)
    monkeypatch.setitem(borrowed.HOOKS, package, (f"{borrowed.HOOKS[package][0]}_gone",))
    with pytest.raises(QFactorError, match=rf"{package} \d.* lacks .*_gone, which qfactor needs"):
        borrowed.require_hooks.__wrapped__(package)


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """Each call gives new dispatchers, as another process would have, with one empty cache."""
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path / "cache")
    (tmp_path / "kernels.py").write_text(KERNELS)
    return lambda: runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)


def test_numba_calls_each_method_that_we_replace(kernels, monkeypatch):
    replaced = [
        (kind, name)
        for kind in (
            jit._Cache,
            linking._Library,
            linking._HelperLibrary,
            linking._KernelLibrary,
            linking.KernelCompiler,
        )
        for name, member in vars(kind).items()
        if callable(member)
    ]
    called = set()

    def spy_on(owner, name):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: (called.add((owner, name)), method(*a))[1])

    pair = kernels()["pair"]
    for owner, name in (watched := [*replaced, (pair, "_compilation_chain_init_hook")]):
        spy_on(owner, name)
    assert pair(1.5) == (1.5, 3.0)
    assert len(watched) == 11
    assert called == set(watched)


def test_a_kernel_comes_back_from_our_cache_folder(kernels, tmp_path):
    first, second = kernels()["pair"], kernels()["pair"]
    assert first(1.0) == second(1.0)
    assert [sum(each.stats.cache_hits.values()) for each in (first, second)] == [0, 1]
    assert list((tmp_path / "cache").rglob("*.nbc"))


def test_kernels_have_no_reference_counting(kernels):
    allocating = kernels()["allocating"]
    assert numba.njit(allocating.py_func)(3) == 3
    with pytest.raises(numba.TypingError):
        allocating(3)


def read_back(buffer):
    return uproot.open(io.BytesIO(buffer.getvalue()))["t"]


def test_uproot_takes_the_type_that_we_give_a_counter():
    with uproot.recreate(buffer := Memory()) as file:
        tree = file.mktree("t", {"x": "var * float32"}, initial_basket_capacity=1)
        _keep_counter_type(tree, "nx", np.dtype(np.uint8))
        tree.extend({"x": ak.Array([[1.0], [2.0, 3.0]])})
    assert read_back(buffer)["nx"].typename == "uint8_t"
    assert read_back(buffer)["x"].array().tolist() == [[1.0], [2.0, 3.0]]


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_tree_is_described_as_uproot_would_but_a_branch_at_a_time(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    kinds = [np.array([1.5, 2]), np.ones((2, 3), "i2"), ak.Array([[1], []]), ak.Array(["a", "b"])]
    data = {f"{'b' * rng.choice([1, 300])}{i}": kinds[rng.integers(4)] for i in range(50)}
    types = {name: ak.Array(values).type.content for name, values in data.items()}
    by_uproot, widths = root._UprootTree._build_out, []
    monkeypatch.setattr(
        root._UprootTree,
        "_build_out",
        lambda tree: (widths.append(len(tree._branch_data)), by_uproot(tree))[1],
    )
    with uproot.recreate(buffer := Memory()) as file:
        with root.wide_trees():
            tree = file.mktree("t", types, counter_name=lambda _: "n", initial_basket_capacity=1)
        for _ in range(3):
            tree.extend(data)
        cascade = tree._cascading

        def described(build):
            text = b"".join(build(cascade))
            return text, [[b[key] for key in root._OFFSETS] for b in cascade._branch_data]

        assert described(root._WideTree._build_out) == described(by_uproot)
    assert max(widths) == 3
    found = read_back(buffer).arrays(list(data))
    assert all(found[name].tolist() == values.tolist() * 3 for name, values in data.items())
