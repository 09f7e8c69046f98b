import itertools

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex

from jaxhisd import plot
from jaxhisd.plot import style
from tests.plot import samples
from tests.plot.samples import HOSTILE, assert_legible, build, markers, shown_ids

FIGURES = {
    "surface": lambda land, **keywords: plot.surface(None, land, **keywords),
    "graph": plot.graph,
    "disconnectivity": plot.disconnectivity,
}


def segments(ax, gid):
    return next(c for c in ax.collections if c.get_gid() == gid).get_segments()


def test_the_public_names():
    names = "action animate basins bifurcation convergence disconnectivity gallery graph pathways"
    assert plot.__all__ == [*names.split(), "phase_diagram", "profile", "report", "surface"]


def test_each_index_has_a_look_of_its_own():
    assert len({style.colour(k) for k in range(11)}) == 11
    assert len({(style.colour(k), style.shape(k).tobytes()) for k in range(88)}) == 88


@pytest.mark.parametrize("draw", FIGURES.values(), ids=FIGURES)
def test_given_axes_are_used_and_nothing_global_changes(draw):
    _, ax = pyplot.subplots()
    before = dict(matplotlib.rcParams)
    assert draw(samples.butterfly(), ax=ax) is ax
    assert len(pyplot.get_fignums()) == 1 and dict(matplotlib.rcParams) == before
    [saddles] = (c for c in ax.collections if c.get_label() == "index 1")
    assert to_hex(saddles.get_facecolor()[0]) == style.colour(1)


@pytest.mark.parametrize("draw", FIGURES.values(), ids=FIGURES)
@pytest.mark.parametrize("make", [samples.empty, samples.lj7, lambda: samples.butterfly(HOSTILE)])
def test_legible(draw, make, monkeypatch):
    assert_legible(draw(make()), monkeypatch)


def test_crowded_ids_are_hidden_not_overlaid(monkeypatch):
    states = np.vstack([np.random.default_rng(0).normal(size=(30, 2)) * 0.01, [[1, 1]]])
    ax = plot.surface(None, build(states, [0] * 31, [0] * 31))
    assert "30" in shown_ids(ax) and len(shown_ids(ax)) < 15
    assert_legible(ax, monkeypatch)


def test_edges_join_their_points():
    land = samples.butterfly()
    ax = plot.graph(land)
    xy = np.concatenate(list(markers(ax).values()))
    assert xy[:, 1].tolist() == [p.index for p in land.points]
    for kind in ("flow", "search"):
        expected = sorted(xy[[e.source, e.target]].tolist() for e in land.edges if e.kind == kind)
        assert sorted(s.tolist() for s in segments(ax, kind)) == expected


def test_841_markers_do_not_touch():
    ax = plot.graph(samples.lj7())
    ax.figure.canvas.draw()
    layers = [c for c in ax.collections if c.get_label() in markers(ax)]
    xy = ax.transData.transform(np.concatenate([c.get_offsets() for c in layers]))
    radii = np.concatenate([[c.get_sizes()[0] ** 0.5 / 2] * len(c.get_offsets()) for c in layers])
    gaps = np.linalg.norm(xy[:, None] - xy, axis=-1) * 72 / ax.figure.dpi - radii[:, None] - radii
    assert gaps[np.triu_indices(841, 1)].min() > 0


def test_merge_heights():
    # Minima 0 to 4. Saddle 5 joins 0 and 2, and 6 joins 1 and 3; 7 joins the two pairs. Saddle 8
    # is a higher way between them, 9 returns to its minimum, and 10 has lost a descent.
    energies = [0, 1, 2, 3, 1.5, 4, 5, 7, 9, 2.5, 3.5]
    ends = {8: (0, 1), 5: (0, 2), 6: (1, 3), 7: (2, 3), 9: (1, 1), 10: (4,)}
    edges = [(saddle, end) for saddle in ends for end in ends[saddle]]
    ax = plot.disconnectivity(build(np.zeros((11, 2)), [0] * 5 + [1] * 6, energies, edges))
    assert [s.tolist() for s in segments(ax, "merges")] == [
        [[0, 0], [0, 4], [1, 4], [1, 2]],
        [[2, 1], [2, 5], [3, 5], [3, 3]],
        [[0.5, 4], [0.5, 7], [2.5, 7], [2.5, 5]],
    ]
    assert [s[0].tolist() for s in segments(ax, "stems")] == [[1.5, 7], [4, 1.5]]
    assert shown_ids(ax) == list("01234")


def test_a_chain_deeper_than_the_recursion_limit():
    n = 1200
    edges = [(n + i, i + side) for i, side in itertools.product(range(n - 1), (0, 1))]
    land = build(np.zeros((2 * n - 1, 2)), [0] * n + [1] * (n - 1), range(2 * n - 1), edges)
    assert len(segments(plot.disconnectivity(land), "merges")) == n - 1


def test_a_field_has_a_graph_but_no_tree(monkeypatch):
    assert_legible(plot.graph(samples.three_gene()), monkeypatch)
    with pytest.raises(ValueError, match="plot.graph"):
        plot.disconnectivity(samples.three_gene())
