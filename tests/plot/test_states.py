import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import jaxhisd as hs
from jaxhisd import plot
from tests.plot import samples
from tests.plot.samples import assert_legible, build


def test_vectors_are_bars(monkeypatch):
    land = samples.butterfly()
    axes = plot.gallery(land, index=1)
    heights = [[bar.get_height() for bar in ax.patches] for ax in axes]
    np.testing.assert_array_equal(heights, [p.x for p in land.points[4:8]])
    assert axes[0].get_title() == "point 4, index 1\nE = -0.7877342"
    assert_legible(axes[0], monkeypatch)


def test_a_short_gallery_shows_each_index_and_says_what_it_omits():
    axes = plot.gallery(samples.butterfly(), max_points=4)
    assert [ax.get_title()[6] for ax in axes] == list("0148")
    assert axes[0].figure.get_suptitle() == "butterfly: 4 of 9 points"


def test_grids(monkeypatch):
    land = samples.waves(8, 6)
    axes = plot.gallery(land)
    np.testing.assert_array_equal(axes[2].images[0].get_array(), land.points[2].x.T)
    assert {ax.images[0].get_clim() for ax in axes} == {(-1, 1)}
    assert_legible(axes[0], monkeypatch)
    line = plot.gallery(samples.waves(16), index=2)[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), np.linspace(-1, 1, 16))
    [cut] = plot.gallery(samples.waves(8, 6, 7), index=2)
    assert cut.images[0].colorbar.ax.get_ylabel() == "x[:, 3, :]"


@pytest.mark.parametrize("d", [2, 3])
def test_clusters(d, monkeypatch):
    square = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])[:, :d] + 9.0
    species = ("_a", "_a", "_a", r"$\b{$")
    [ax] = plot.gallery(build([square], [0], [0], state="particles", species=species))
    sticks, balls = ax.collections
    assert len(sticks.get_segments()) == 4
    assert np.abs(balls.get_offsets()).max() < ax.get_xlim()[1] < 2
    assert len(np.unique(balls.get_facecolor(), axis=0)) == 2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a", r"$\b{$"]
    assert_legible(ax, monkeypatch)


def test_pytree_keys_stay_text(monkeypatch):
    land = build([{r"$\a{$": np.array(1.0), "b": np.ones(1)}], [0], [0])
    [ax] = plot.gallery(land)
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"$\a{$", "b[0]"]
    assert_legible(ax, monkeypatch)
    assert_legible(plot.surface(None, land), monkeypatch)


def test_given_axes_and_wrong_calls():
    land = samples.butterfly()
    _, grid = pyplot.subplots(1, 2)
    assert list(plot.gallery(land, index=2, axes=grid)) == [grid[0]]
    assert not grid[1].axison
    with pytest.raises(ValueError, match="2 axes for 9 points"):
        plot.gallery(land, axes=grid)
    with pytest.raises(ValueError, match=r"one of \[0, 1, 2\]"):
        plot.gallery(land, index=3)
    with pytest.raises(ValueError, match="max_points"):
        plot.gallery(land, max_points=0)
    assert plot.gallery(samples.empty())[0].texts[0].get_text() == "No points were found."


def play(system, path, file, **keywords):
    _, ax = pyplot.subplots(layout="constrained")
    plot.animate(system, path, ax=ax, **keywords).save(file, writer="pillow", dpi=30)
    with Image.open(file) as movie:
        return ax, movie.n_frames


def test_a_dot_moves_to_the_end_of_its_path(tmp_path):
    x = np.linspace([0, 0], [1, 2], 50)
    path = hs.Path(np.linspace(0, 7, 50), x, None, np.array(True))
    ax, frames = play(hs.models.butterfly(), path, tmp_path / "a.gif", max_frames=3)
    trail, dot = ax.lines
    assert (frames, ax.get_title()) == (3, "butterfly: t = 7")
    np.testing.assert_array_equal(trail.get_xydata(), x)
    assert dot.get_xydata().tolist() == [[1, 2]]


def test_grids_and_clusters_change(tmp_path):
    x = np.random.default_rng(0).normal(size=(2, 6, 6))
    ax, frames = play(hs.models.allen_cahn(), x, tmp_path / "a.gif")
    np.testing.assert_array_equal(ax.images[0].get_array(), x[1].T)
    ax, frames = play(hs.models.lennard_jones(), x[..., :2], tmp_path / "b.gif")
    np.testing.assert_allclose(ax.collections[1].get_offsets(), (x[1] - x[1].mean(0))[:, :2])
    assert frames == 2


def test_a_batch_cannot_be_animated():
    batch = hs.Path(np.arange(3), np.zeros((4, 3, 2)), None, np.ones(4, bool))
    with pytest.raises(ValueError, match="batch of 4"):
        plot.animate(hs.models.butterfly(), batch)
