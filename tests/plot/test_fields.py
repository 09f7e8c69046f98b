import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.quiver import Quiver

import jaxhisd as hs
from jaxhisd import plot
from tests.plot import samples
from tests.plot.samples import assert_text_apart, build, planar


def picture(x, name="sample", **keywords):
    [ax] = plot.gallery(build([x], [0], [0], name=name), **keywords)
    return ax


def marks(ax):
    [quiver] = (c for c in ax.collections if isinstance(c, Quiver))
    return quiver


def test_a_director_turns_half_as_far_as_its_tensor(monkeypatch):
    x, y = np.meshgrid(np.arange(10) - 4.5, np.arange(8) - 3.5, indexing="ij")
    theta, order = np.arctan2(y, x) / 2, np.tanh(np.hypot(x, y))
    director = np.stack([np.cos(theta), np.sin(theta)], -1)
    tensor = order[..., None, None] * (2 * director[..., None] * director[..., None, :] - np.eye(2))
    ax = picture(tensor[..., 0, :], draw="director")
    lines = marks(ax)
    expected = director[lines.X.astype(int), lines.Y.astype(int)]
    np.testing.assert_allclose(np.abs(lines.U * expected[:, 0] + lines.V * expected[:, 1]), 1)
    np.testing.assert_allclose(ax.images[0].get_array(), order.T)
    assert lines.headlength == 0 and lines.N == 80
    assert_text_apart(ax, monkeypatch)


def test_a_line_looks_as_steep_as_it_is_on_an_oblong_grid():
    ax = picture(planar(2 * 0.5, shape=(40, 10)), draw="director")
    ax.figure.canvas.draw()
    outline = marks(ax).get_transform().transform(marks(ax).get_paths()[0].vertices)
    along = np.linalg.svd(np.unique(outline.round(9), axis=0))[2][0]
    assert along[1] / along[0] == pytest.approx(np.tan(0.5), rel=0.05)
    assert ax.bbox.width / ax.bbox.height == pytest.approx(4)


def test_two_components_are_a_vector_unless_the_name_says_nematic():
    for x in planar(2.0, 3.0), np.moveaxis(planar(2.0, 3.0), -1, 0):
        arrows = marks(ax := picture(x))
        np.testing.assert_allclose(np.arctan2(arrows.V, arrows.U), 2)
        assert arrows.headlength > 0 and ax.images[0].get_clim() == pytest.approx((0, 3))
    lines = marks(picture(planar(2.0), name="landau_de_gennes"))
    np.testing.assert_allclose(np.arctan2(lines.V, lines.U), 1)


def test_spins():
    spins = np.random.default_rng(0).normal(size=(6, 5, 7, 3))
    spins /= np.linalg.norm(spins, axis=-1, keepdims=True)
    for x, label in (spins[:, :, 3], "z component"), (spins, "z component in the middle layer"):
        [image], arrows = (ax := picture(x)).images, marks(ax)
        np.testing.assert_array_equal(image.get_array(), spins[:, :, 3, 2].T)
        expected = spins[arrows.X.astype(int), arrows.Y.astype(int), 3, :2]
        np.testing.assert_allclose(np.column_stack([arrows.U, arrows.V]), expected)
        assert image.get_clim() == pytest.approx((-1, 1))
        assert image.colorbar.ax.get_ylabel() == label


def test_a_fine_grid_gets_few_marks_placed_symmetrically():
    arrows = marks(picture(planar(0.0, shape=(128, 128))))
    assert arrows.N <= 16**2
    np.testing.assert_allclose(np.unique(arrows.X), 127 - np.unique(arrows.X)[::-1])


def test_a_function_of_ones_own_gets_each_state_as_the_user_knows_it():
    land = build([{"u": np.arange(3.0) * k, "c": np.array(k)} for k in (1, 2)], [0, 1], [0, 1])
    axes = plot.gallery(land, draw=lambda ax, x: ax.plot(x["u"] + x["c"]))
    assert [ax.lines[0].get_ydata().tolist() for ax in axes] == [[1, 2, 3], [2, 4, 6]]
    assert axes[1].get_title().startswith("point 1")


def test_animations_take_the_same_pictures(tmp_path):
    def last_frame(path, draw):
        _, ax = pyplot.subplots()
        movie = plot.animate(hs.models.hypercube(), path, ax=ax, draw=draw)
        movie.save(tmp_path / "a.gif", writer="pillow", dpi=20)
        return ax

    lines = marks(last_frame(np.array([planar(0.0), planar(1.0)]), "director"))
    np.testing.assert_allclose(np.arctan2(lines.V, lines.U), 0.5)
    [line] = last_frame(np.eye(2), lambda ax, x: ax.plot(x)).lines
    assert line.get_ydata().tolist() == [0, 1]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        ("directors", "names no picture.*'director', 'vectors', 'image'"),
        ("spins", r"cannot show a real state of shape \(12, 12, 2\)"),
        ("phase", "cannot show a real state"),
        (3, "not int"),
        (lambda x: x, r"called as draw\(ax, x\)"),
    ],
)
def test_wrong_pictures(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plot.gallery(samples.nematic(), draw=draw)
    assert not pyplot.get_fignums()
