import colorsys
import dataclasses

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


def test_the_turn_of_a_nematic_makes_it_a_director_under_any_name():
    symmetry = ", ".join(map(str, hs.models.landau_de_gennes().symmetry))
    [ax] = plot.gallery(build([planar(2.0)], [0], [0], name="well", symmetry=symmetry))
    np.testing.assert_allclose(np.arctan2(marks(ax).V, marks(ax).U), 1)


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


def vortex(n=16):
    x, y = np.meshgrid(*[np.linspace(-3, 3, n)] * 2, indexing="ij")
    return (x + 1j * y) * np.exp(-(x**2 + y**2) / 2), np.hypot(x, y), np.arctan2(y, x)


def test_a_vortex_is_a_ring_around_which_the_hue_turns_once(monkeypatch):
    z, radius, angle = vortex()
    ax = picture(z)
    rgb = np.asarray(ax.images[0].get_array()).transpose(1, 0, 2)
    luma, i, q = np.vectorize(colorsys.rgb_to_yiq)(*np.moveaxis(rgb, -1, 0))
    density = radius**2 * np.exp(-(radius**2))
    np.testing.assert_allclose(luma / luma.max(), np.sqrt(density / density.max()), atol=0.03)
    assert np.abs(np.angle((i + 1j * q) * np.exp(-1j * angle))).max() < 0.2
    [key] = ax.child_axes
    assert (key.get_xlabel(), key.get_ylabel()) == ("phase", "density")
    assert key.get_ylim() == pytest.approx((0, density.max()))
    assert_text_apart(ax, monkeypatch)


def test_density_and_phase_apart():
    z, radius, angle = vortex()
    density = picture(z, draw="density").images[0].get_array()
    np.testing.assert_allclose(density.T, radius**2 * np.exp(-(radius**2)))
    phase = picture(z, draw="phase").images[0].get_array().T
    np.testing.assert_allclose(phase[radius < 3], angle[radius < 3])
    assert phase.mask[0, 0] and not phase.mask[radius < 3].any()
    [first] = picture(np.array([z, 0 * z]), draw="density").images
    np.testing.assert_array_equal(first.get_array(), density)
    assert first.colorbar.ax.get_ylabel() == "density of x[0, :, :]"


def test_complex_curves_and_bars():
    t = np.linspace(0, 6, 40)
    curves = [line.get_ydata() for line in picture(2 * np.exp(1j * t)).lines]
    np.testing.assert_allclose(curves, [2 + 0 * t, 2 * np.cos(t), 2 * np.sin(t)])
    curves = [line.get_ydata() for line in picture(np.outer([1, 3], np.exp(1j * t))).lines]
    np.testing.assert_allclose(curves, [1 + 0 * t, 3 + 0 * t])
    ax = picture({"a": np.array([1 + 2j]), "b": np.array(3.0)})
    assert [bar.get_height() for bar in ax.patches] == [1, 2, 3]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Re a[0]", "Im a[0]", "b"]


def test_one_complex_unknown_is_a_plane():
    land = build([np.array(1 + 2j), np.array(-1j)], [0, 0], [0, 1])
    ax = plot.surface(lambda z: z.real + 2 * z.imag, land, paths=[np.array([0.0, 1.0])])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Re x", "Im x")
    assert samples.markers(ax)["index 0"].tolist() == [[1, 2], [0, -1]]
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [1, 0]]
    contours = ax.collections[1]
    for level, line in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(line.vertices @ [1, 2], level, atol=1e-9)
    with pytest.raises(TypeError, match="complex where"):
        plot.surface(None, samples.butterfly(), paths=np.ones((3, 2), complex))


def test_a_global_phase_does_not_move_a_grid_in_a_projection():
    z = vortex()[0]
    land = build([z, 2 * z, np.exp(0.4j) * z], [0] * 3, [0] * 3, state="grid")
    xy = samples.markers(plot.surface(None, land))["index 0"]
    np.testing.assert_allclose(xy[0], xy[2], atol=1e-12)
    assert np.linalg.norm(xy[0] - xy[1]) == pytest.approx(np.linalg.norm(z))


def test_basins_of_complex_ends():
    ends = dataclasses.replace(samples.searches([0, 0]), x=np.array([1j, -1j]))
    for starts, places in ([1 + 1j, -1j], [[1, 1], [0, -1]]), ([1.0, 2.0], [[1, 0], [2, 0]]):
        drawn = samples.markers(plot.basins(starts, ends))
        assert sorted(drawn["A (1)"].tolist() + drawn["B (1)"].tolist()) == sorted(places)
