import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

import jaxhisd as hs
from jaxhisd import plot
from tests.plot import samples
from tests.plot.samples import assert_legible, build, markers, shown_ids
from tests.truth import positions, reference

BOX = ((-2, 2), (-2, 2))


def contours(ax):
    return [c for c in ax.collections if isinstance(c, ContourSet)]


def paths(ax, label="path"):
    return [line.get_xydata() for line in ax.lines if line.get_label() == label]


def test_points_lie_where_they_are(monkeypatch):
    land = samples.butterfly()
    ax = plot.surface(hs.models.butterfly(), land, descents=False)
    assert not ax.lines
    for index in range(3):
        expected = [p.x for p in land.points if p.index == index]
        np.testing.assert_array_equal(markers(ax)[f"index {index}"], expected)
    assert shown_ids(ax) == list("012345678")
    assert_legible(ax, monkeypatch)


def test_descents_follow_the_gradient_and_leave_the_landscape_alone(tmp_path):
    def downhill(_, p):
        x, y = p
        return (
            -4 * x**3 + 3 * x * y**2 - 2 * x * y + 4 * x,
            3 * x**2 * y - 4 * y**3 + 6 * y**2 - 2 * y - x**2,
        )

    land = samples.butterfly()
    land.export(tmp_path / "before.json")
    ax = plot.surface(hs.models.butterfly(), land)
    places, ends = np.array([p.x for p in land.points]), set()
    for line in paths(ax, "descent"):
        gaps = np.linalg.norm(places[:, None] - line[[0, -1]], axis=-1)
        assert gaps.min(axis=0).max() < 0.01
        ends.add(tuple(gaps.argmin(axis=0)))
        flow = solve_ivp(downhill, (0, 20), line[1], rtol=1e-8, dense_output=True)
        truth = flow.sol(np.linspace(0, 20, 100_000)).T
        assert KDTree(truth).query(line[1:])[0].max() < 0.01
    assert ends == {(e.source, e.target) for e in land.edges if e.kind == "flow"}
    assert len(ends) == len(ax.patches) == 8
    land.export(tmp_path / "after.json")
    assert (tmp_path / "after.json").read_text() == (tmp_path / "before.json").read_text()


def test_another_system_gives_a_surface_without_descents():
    land = build(np.eye(2), [0, 1], [0, 1], [(1, 0)], symmetry="Symmetry")
    with pytest.warns(UserWarning, match="without descents.*another system"):
        ax = plot.surface(hs.models.butterfly(), land)
    assert contours(ax) and not paths(ax, "descent")
    with pytest.raises(ValueError, match="another system"):
        plot.surface(hs.models.butterfly(), land, descents=True)


def test_steep_walls_leave_levels_for_the_wells():
    ax = plot.surface(hs.models.muller_brown(), bounds=((-2, 1.5), (-1, 2.5)))
    levels = contours(ax)[0].levels
    assert np.sum((levels > -147) & (levels < -40)) >= 5


def test_contours_follow_the_function_and_its_args():
    ax = plot.surface(lambda x, a: a * x[0] + x[1], bounds=BOX, args=3.0)
    lines = contours(ax)[1]
    for level, line in zip(lines.levels, lines.get_paths(), strict=True):
        np.testing.assert_allclose(line.vertices @ [3, 1], level, atol=1e-9)


def test_a_field_gets_streamlines():
    ax = plot.surface(hs.Field(lambda x: jnp.array([-x[1], x[0]])), bounds=BOX)
    assert not contours(ax)
    radii = [np.hypot(*segment.T) for segment in ax.collections[0].get_segments()]
    assert radii and max(np.ptp(r) for r in radii) < 0.05


def test_a_flat_or_partly_undefined_energy():
    assert not contours(plot.surface(lambda x: 0 * x[0], bounds=BOX))
    ax = plot.surface(lambda x: jnp.log(x[0]), bounds=BOX)
    assert np.isfinite(contours(ax)[0].levels).all()


def test_one_unknown_is_a_curve(monkeypatch):
    land = build(np.array([[-1.0], [0], [1]]), [0, 1, 0], [0, 1, 0])
    ax = plot.surface(lambda x: (x[0] ** 2 - 1) ** 2, land, paths=[0.5, 0.0])
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, (x**2 - 1) ** 2)
    np.testing.assert_allclose(paths(ax), [[[0.5, 0.5625], [0, 1]]])
    assert markers(ax)["index 1"].tolist() == [[0, 1]]
    assert_legible(ax, monkeypatch)
    assert plot.surface(hs.Field(lambda x: -x), bounds=(-1, 1)).get_ylabel() == "force"


@pytest.mark.parametrize("system", [hs.models.minyaev_quapp(), None])
def test_no_line_crosses_the_wrap(system):
    rows = reference("minyaev-quapp")
    land = build(positions(rows), rows["index"], rows["energy"], space="Torus(3.14159)")
    ax = plot.surface(system, land, paths=np.linspace([2, 1], [5, 1.5], 31))
    [line] = paths(ax)
    assert np.isnan(line[:, 0]).sum() == 1
    assert np.nanmax(np.abs(np.diff(line, axis=0))) < 0.11
    assert np.nanmax(line) < np.pi
    assert sum(map(len, markers(ax).values())) == len(rows)


def test_every_kind_of_path():
    x = np.array([[0, 0], [1, 0.5], [1, 1]])
    path = hs.Path(np.arange(3), x, None, np.array(True))
    padded = np.stack([x, [x[0], x[1], [np.nan] * 2]])
    given = [path, x, x.tolist(), samples.searches(x[:2], path=padded)]
    drawn = paths(plot.surface(None, paths=given))
    assert [line.tolist() for line in drawn] == [x.tolist()] * 4 + [x[:2].tolist()]
    for one in (path, x, x.tolist()):
        assert len(paths(plot.surface(None, paths=one))) == 1


def test_a_runaway_path_does_not_set_the_bounds():
    ax = plot.surface(None, samples.butterfly(), paths=[[0, 0], [1e30, 0], [np.inf, 0]])
    assert ax.get_xlim()[1] < 4


def test_principal_components_keep_distances_in_a_plane():
    flat = np.array([[0, 0], [3, 0], [0, 4.0], [1, 1]])
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 2)))[0]
    ax = plot.surface(hs.models.hypercube(), build(flat @ basis.T + 7, [0] * 4, [0] * 4))
    xy = markers(ax)["index 0"]
    assert np.linalg.norm(xy[1] - xy[2]) == pytest.approx(5)
    assert not contours(ax)


def test_the_pose_of_a_cluster_does_not_move_it():
    a, b = np.random.default_rng(0).normal(size=(2, 4, 3))
    land = build([a, b, 5 - a[::-1]], [0] * 3, [0] * 3, state="particles")
    xy = markers(plot.surface(None, land))["index 0"]
    np.testing.assert_allclose(xy[0], xy[2], atol=1e-12)
    assert np.linalg.norm(xy[0] - xy[1]) > 0.1


def test_a_projection_of_ones_own():
    land = samples.three_gene()
    ax = plot.surface(None, land, project=lambda x: (x[2], x[0]))
    expected = [p.x[[2, 0]] for p in land.points if p.index == 1]
    np.testing.assert_array_equal(markers(ax)["index 1"], expected)


@pytest.mark.parametrize(
    ("system", "keywords", "message"),
    [
        (None, {"landscape": None}, "give a landscape"),
        (samples.empty(), {}, "system comes first"),
        (None, {"landscape": "file.hisd"}, "hs.load"),
        (None, {"bounds": (0, 1)}, "ymin"),
        (None, {"bounds": ((1, 0), (0, 1))}, "rising"),
        (None, {"paths": np.zeros((4, 3))}, r"shape \(3,\) where \(2,\)"),
        (None, {"paths": "path"}, "must be a Path"),
        (None, {"paths": samples.searches([[0, 0]])}, "record=True"),
        (None, {"project": 3}, "project must be a function"),
        (None, {"project": lambda x: x[0]}, "two numbers"),
        (None, {"descents": True}, "needs both"),
        (None, {"ax": "left"}, "plt.subplots"),
    ],
)
def test_wrong_calls(system, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plot.surface(system, **{"landscape": samples.butterfly(), **keywords})
