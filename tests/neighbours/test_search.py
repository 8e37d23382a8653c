import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qfactor_cli.neighbours.index import build_index
from qfactor_cli.neighbours.metric import make_axis
from qfactor_cli.neighbours.search import Search


def splitmix(entry):
    word = (int(entry) + 0x9E3779B97F4A7C15) % 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def brute_force(axes, entries, event_ids, event, n_c, include_self):
    squares = np.zeros(len(entries))
    for values, scale, period in axes:
        gap = np.abs(values - values[event])
        squares += (np.minimum(gap, period - gap) * (1 / scale if scale else 0)) ** 2
    ranks = np.array([splitmix(entry) for entry in entries], dtype=np.uint64)
    others = [j for j in np.lexsort((ranks, squares)) if j != event]
    strangers = [j for j in others if event_ids[j] != event_ids[event]]
    chosen = [event, *others[: n_c - 1]] if include_self else strangers[:n_c]
    return set(entries[chosen]), np.sqrt(squares[chosen].max())


KINDS = {
    "uniform": lambda rng, n: rng.uniform(-3, 3, n),
    "clustered": lambda rng, n: rng.choice([-2, 0, 3], n) + rng.normal(size=n) * 1e-7,
    "heavy tails": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "tied": lambda rng, n: rng.integers(0, 4, n).astype(float),
    "half tied": lambda rng, n: np.where(np.arange(n) % 2, 0.5, rng.normal(size=n)),
    "sorted": lambda rng, n: np.arange(n, dtype=float),
    "beyond float32": lambda rng, n: rng.integers(0, 6, n) + rng.normal(size=n) * 1e-10,
    "last bits": lambda rng, n: rng.choice([-1, 1], n) + rng.integers(0, 50, n) * 2.0**-52,
    "huge offset": lambda rng, n: 1e12 + rng.normal(size=n),
    "far apart": lambda rng, n: rng.choice([-1e9, 0, 1e14], n) + rng.normal(size=n),
    "every size": lambda rng, n: 10 ** rng.uniform(-45, 45, n),
    "across the seam": lambda rng, n: np.mod(rng.normal(size=n) * 1e-13, 4.0),
    "constant": lambda rng, n: np.full(n, 7.0),
}
coordinate = st.tuples(
    st.sampled_from(list(KINDS)),
    st.sampled_from(["range", "std", "rank", 0.3]),
    st.sampled_from([None, None, 2 * np.pi, 4.0]),
)


@pytest.mark.kernels
@settings(max_examples=400, deadline=None, derandomize=True)
@given(
    coordinates=st.lists(coordinate, min_size=1, max_size=8),
    n_c=st.sampled_from([2, 3, 8, 31, 33, 100, 250]),
    spare=st.lists(st.sampled_from([0, 1, 40, 700, 2500]), min_size=1, max_size=3),
    include_self=st.booleans(),
    most_rows=st.sampled_from([1, 1, 3, 50]),
    seed=st.integers(0, 2**32),
)
def test_neighbours_equal_brute_force(coordinates, n_c, spare, include_self, most_rows, seed):
    rng = np.random.default_rng(seed)
    starts = np.cumsum([0, *(n_c + most_rows * (not include_self) + extra for extra in spare)])
    size = starts[-1]
    axes = [make_axis(KINDS[kind](rng, size), *metric) for kind, *metric in coordinates]
    entries = np.sort(rng.choice(3 * size, size, replace=False))
    event_ids = np.arange(size) // most_rows
    index = build_index(axes, entries, starts, n_c, most_rows=most_rows)
    assert sorted(index.entries) == list(entries)

    shared = event_ids[np.searchsorted(entries, index.entries)] if most_rows > 1 else None
    search = Search(index, n_c, include_self=include_self, event_ids=shared, most_rows=most_rows)
    neighbours, radii = search(0, size)
    for position in rng.choice(size, 8):
        group = np.searchsorted(starts, position, side="right") - 1
        rows = slice(starts[group], starts[group + 1])
        event = np.searchsorted(entries[rows], index.entries[position])
        own_axes = [axis._replace(values=axis.values[rows]) for axis in axes]
        expected, radius = brute_force(
            own_axes, entries[rows], event_ids[rows], event, n_c, include_self
        )
        assert set(index.entries[neighbours[position]]) == expected
        assert radii[position] == radius
        assert (neighbours[position, 0] == position) == include_self


@pytest.mark.parametrize("period", [None, 4.0])
@pytest.mark.parametrize("dimensions", [1, 2, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_every_event_in_order_equals_brute_force(kind, dimensions, period):
    rng, size, n_c = np.random.default_rng(3), 600, 40
    axes = [make_axis(KINDS[kind](rng, size), 0.3, period) for _ in range(dimensions)]
    index = build_index(axes, np.arange(size), np.array([0, size]), n_c)
    neighbours, radii = Search(index, n_c, include_self=False)(0, size)

    squares = np.diag(np.full(size, np.inf))
    for values, scale, turn in axes:
        gap = np.abs(values[index.entries] - values[index.entries, None])
        squares += (np.minimum(gap, turn - gap) * (1 / scale if scale else 0)) ** 2
    by_rank = np.argsort(np.array([splitmix(entry) for entry in index.entries], dtype=np.uint64))
    nearest = by_rank[np.argsort(squares[:, by_rank], axis=1, kind="stable")[:, :n_c]]
    np.testing.assert_array_equal(neighbours, np.sort(nearest, axis=1))
    np.testing.assert_array_equal(radii, np.sqrt(squares[np.arange(size), nearest[:, -1]]))


@pytest.mark.parametrize("dimensions", [3, 6])
@pytest.mark.parametrize("kind", ["uniform", "half tied", "clustered", "beyond float32"])
def test_the_result_does_not_depend_on_how_events_are_divided(kind, dimensions):
    rng = np.random.default_rng(1)
    axes = [make_axis(KINDS[kind](rng, 3000), "range", None) for _ in range(dimensions)]
    search = Search(
        build_index(axes, np.arange(3000), np.array([0, 3000]), 50), 50, include_self=True
    )
    pieces = [search(start, min(start + 7, 3000))[0] for start in range(0, 3000, 7)]
    np.testing.assert_array_equal(np.concatenate(pieces), search(0, 3000)[0])


def test_a_group_that_is_too_small_is_refused():
    axes = [make_axis(np.arange(10.0), "range", None)]
    index = build_index(axes, np.arange(10), np.array([0, 10]), 10)
    with pytest.raises(ValueError, match="too few events"):
        Search(index, 10, include_self=False)(0, 1)


def test_ties_do_not_follow_file_order():
    axes = [make_axis(np.zeros(10_000), "range", None)]
    index = build_index(axes, np.arange(10_000), np.array([0, 10_000]), 400)
    neighbours, _ = Search(index, 400, include_self=True)(0, 1)
    assert index.entries[neighbours].mean() == pytest.approx(5000, abs=500)


def test_scales():
    values = np.array([1.0, 2.0, 2.0, 9.0])
    assert make_axis(values, "range", None).scale == 8
    assert make_axis(values, "range", 20).scale == 10
    assert make_axis(values, "std", None).scale == pytest.approx(np.sqrt(10.25))
    assert list(make_axis(values, "rank", None).values) == [1 / 8, 4 / 8, 4 / 8, 7 / 8]
    assert make_axis(np.array([359.0, 1.0]), "std", 360).scale == pytest.approx(1)


def test_a_period_joins_the_ends_whatever_the_turn():
    axes = [make_axis(np.array([1.0, 719.0, 10.0, -180.0]), 1.0, 360)]
    index = build_index(axes, np.arange(4), np.array([0, 4]), 2)
    _, radii = Search(index, 2, include_self=True)(0, 4)
    assert list(radii[np.argsort(index.entries)]) == [2, 2, 9, 170]


def test_threads_build_the_same_tree():
    rng = np.random.default_rng(2)
    axes = [make_axis(KINDS[kind](rng, 50_000), "range", None) for kind in ("tied", "half tied")]
    task = (axes, np.arange(50_000), np.array([0, 900, 50_000]), 20)
    for alone, shared in zip(build_index(*task), build_index(*task, threads=4), strict=True):
        np.testing.assert_array_equal(alone, shared)


@pytest.mark.kernels
@pytest.mark.parametrize("size", [13, 14, 15, 16, 31, -2, -1])
def test_a_batch_writes_nothing_beyond_its_queries(size):
    values = np.random.default_rng(0).random((2, 3000))
    axes = [make_axis(row, "range", None) for row in values]
    index = build_index(axes, np.arange(3000), np.array([0, 3000]), 100)
    search = Search(index, 100, include_self=True)
    search(0, size := size % search.block)
    assert not search._batch.sizes[size:].any()
