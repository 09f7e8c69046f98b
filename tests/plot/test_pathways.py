import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from jaxhisd import plot
from tests.plot import samples
from tests.plot.samples import HOSTILE, assert_text_apart, build


def pictures(ax):
    """The axes of each point, by id."""
    ax.figure.canvas.draw()
    named = (child for child in ax.child_axes if child.get_label().startswith("point"))
    return {int(child.get_label().split()[1]): child for child in named}


def arrows(ax):
    """The line of each arrow in pixels, by source and target."""
    lines = {}
    for patch in filter(lambda patch: patch.get_gid(), ax.patches):
        pieces = [curve(np.linspace(0, 1, 12)) for curve, _ in patch.get_path().iter_bezier()]
        pair = tuple(map(int, patch.get_gid().split("-")[1:]))
        lines[pair] = ax.transData.transform(np.concatenate(pieces[1:]))
    return lines


def labels(ax):
    return [text.get_text() for text in ax.texts]


def test_every_edge_is_an_arrow_that_touches_nothing_on_its_way(monkeypatch):
    land = samples.nematic()
    ax = plot.pathways(land)
    boxes, lines = {i: child.bbox for i, child in pictures(ax).items()}, arrows(ax)
    assert set(lines) == {(e.source, e.target) for e in land.edges} and len(lines) == 14
    obstacles = [*boxes.values(), *(text.get_window_extent() for text in ax.texts)]
    for (source, target), line in lines.items():
        assert boxes[source].padded(1).contains(*line[0])
        assert boxes[target].padded(0.2 * boxes[target].width).contains(*line[-1])
        assert not any(Path(line).intersects_bbox(box.padded(-1), False) for box in obstacles)
    for a, b in itertools.combinations(land.points, 2):
        assert np.sign(round(boxes[a.id].y0 - boxes[b.id].y0)) == np.sign(a.index - b.index)
        assert not boxes[a.id].overlaps(boxes[b.id])
    assert_text_apart(ax, monkeypatch)


def test_each_node_shows_its_own_state():
    for i, child in pictures(plot.pathways(samples.nematic())).items():
        [lines] = child.collections
        np.testing.assert_allclose(np.sin(np.arctan2(lines.V, lines.U) - 0.35 * i), 0, atol=1e-12)
    land = samples.butterfly()
    for i, child in pictures(plot.pathways(land, draw=lambda ax, x: ax.plot(x))).items():
        np.testing.assert_array_equal(child.lines[0].get_ydata(), land.points[i].x)


def test_shortcuts_can_be_left_out():
    chain = {(0, 1), (1, 2), (2, 3), (2, 4), (3, 5), (3, 6), (4, 5), (4, 6), (5, 7)}
    assert set(arrows(plot.pathways(samples.nematic(), shortcuts=False))) == chain


def test_a_shuffled_tree_is_drawn_without_crossings():
    depth = np.log2(np.arange(1, 16)).astype(int)
    edges = [((child - 1) // 2, child) for child in range(1, 15)]
    energies = np.random.default_rng(0).random(15)
    ax = plot.pathways(build(np.zeros((15, 2)), 3 - depth, energies, edges))
    lines = [Path(line) for line in arrows(ax).values()]
    assert len(lines) == 14
    assert not any(a.intersects_path(b, filled=False) for a, b in itertools.combinations(lines, 2))


def test_energies_get_the_digits_that_tell_them_apart():
    land = build(np.zeros((3, 2)), [0, 1, 2], [-40.728205, -40.72841, -1e-14])
    assert labels(plot.pathways(land))[1::2] == ["E = −40.7282", "E = −40.7284", "E = 0.0000"]


def test_a_field_has_no_energies_and_no_arrow_within_a_row():
    ax = plot.pathways(build(np.eye(3), [0, 0, 1], None, [(2, 0), (2, 0), (0, 1)]))
    assert labels(ax) == ["point 0", "point 1", "point 2"]
    assert len([patch for patch in ax.patches if patch.get_gid()]) == 1


def test_of_hundreds_the_lowest_or_the_chosen_are_shown():
    land = samples.lj7()
    ax = plot.pathways(land, max_points=11)
    layers = ([p for p in land.points if p.index == k] for k in range(11))
    assert set(pictures(ax)) == {min(layer, key=lambda p: p.energy).id for layer in layers}
    assert ax.get_title() == f"LJ7: 11 of {len(land.points)} points"
    edge = land.edges[-1]
    ax = plot.pathways(land, points=[land.points[edge.source], edge.target])
    assert list(arrows(ax)) == [(edge.source, edge.target)]


def test_a_wide_map_shrinks_into_given_axes(monkeypatch):
    _, ax = pyplot.subplots(figsize=(5, 3), layout="constrained")
    land = build(np.zeros((9, 2)), [0] * 8 + [1], range(9), [(8, 0)], name=HOSTILE)
    assert plot.pathways(land, ax=ax) is ax and len(pyplot.get_fignums()) == 1
    assert_text_apart(ax, monkeypatch)
    everything = Bbox.union([text.get_window_extent() for text in ax.texts])
    assert ax.bbox.contains(*everything.min) and ax.bbox.contains(*everything.max)


def test_no_points_and_wrong_points():
    assert labels(plot.pathways(samples.empty())) == ["No points were found."]
    for points, message in (3, "a list"), ([9], "holds 9.*below 9"), ([], "is empty"):
        with pytest.raises((TypeError, ValueError), match=message):
            plot.pathways(samples.butterfly(), points=points)
