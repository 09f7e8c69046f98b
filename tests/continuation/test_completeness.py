"""What a diagram could miss: folds, isolas, narrow features, centres and corners; and its proof."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhisd as hs
from tests.continuation.systems import assert_events, assert_true_samples, followed, lorenz, terms

thorough = pytest.mark.thorough


def budworm(x, r):
    return r * x * (1 - x / 10) - x**2 / (1 + x**2)


def isola(x, args):
    return (3 - x) * (
        (x - args["x"]) ** 2 + (args["p"] - args["centre"]) ** 2 - args["radius"] ** 2
    )


def with_isola(x, centre, radius, **options):
    args = {"x": x, "centre": centre, "radius": radius, "p": 0.0}
    return hs.follow(hs.Field(isola), [2.5], over=(0, 1), parameter="p", args=args, **options)


def test_the_budworm_has_two_folds_and_a_branch_on_its_bound():
    x = np.sort(np.roots([2, -10, 0, 10]))[1:]
    folds = [("fold", r) for r in np.sort(2 * x**3 / (1 + x**2) ** 2)]
    for options in {}, {"bounds": (0, 12)}:
        diagram = hs.follow(hs.Field(budworm), [0.5], over=(0.1, 1), **options)
        assert_events(diagram, folds)
        assert diagram.proved == bool(options) and not diagram.message


@pytest.mark.parametrize("seed", range(3))
def test_an_isola_between_the_explored_values_is_found(seed):
    rng = np.random.default_rng(seed)
    centre, radius = rng.uniform(0.3, 0.45), rng.uniform(0.01, 0.05)
    diagram = with_isola(rng.normal(), centre, radius, explore_at=[1])
    assert_events(diagram, [("fold", centre - radius), ("fold", centre + radius)])
    assert [b.ends for b in diagram.branches] == [("range", "range"), ("closed", "closed")]


@pytest.mark.parametrize("radius", [1e-3, 1e-5, 1e-9, 0.0])
def test_a_proof_lists_a_tiny_isola_or_fails_there(radius):
    diagram = with_isola(-2.0, 0.37, radius, bounds=(-5, 5), explore_at=[], prove=True)
    assert diagram.proved == (len(diagram.branches) == 2) == (not diagram.undecided)
    assert diagram.proved or radius < 1e-3 and np.allclose(diagram.undecided, 0.37, atol=1e-4)


def test_the_starts_of_the_search_need_not_divide_evenly():
    """Ten unknowns get an odd number of them."""
    field = hs.Field(lambda x, p: p - x)
    diagram = hs.follow(field, np.zeros(10), over=(0, 1), explore_at=[1], bounds=(-2, 2))
    assert [branch.ends for branch in diagram.branches] == [("range", "range")]
    assert not diagram.message


def test_a_proof_that_is_cut_short_claims_nothing():
    diagram = with_isola(-2.0, 0.37, 0.1, bounds=(-5, 5), max_seconds=0)
    assert not diagram.proved and diagram.undecided == [(0, 1)]


@pytest.mark.parametrize("seed", range(3))
def test_random_cubics_are_proved_up_to_their_bounds(seed):
    rng = np.random.default_rng(seed)
    c = np.vstack([rng.normal(size=(3, 3)), [-1, 0, 0]])
    diagram = followed({"c": c, "p": 0.0}, (-2, 2), bounds=(-1, 1.5))
    assert diagram.proved
    for p in rng.uniform(-2, 2, 20):
        roots = np.roots((c @ [1, p, p * p])[::-1])
        roots = np.sort(roots[(roots.imag == 0) & (abs(roots - 0.25) < 1.25)].real)
        np.testing.assert_allclose(sorted(point.x[0] for point in diagram.at(p)), roots, atol=1e-8)


def test_a_branch_that_only_flashes_through_the_bounds_is_not_proved_away():
    steep = terms(x0=-0.3e9, x0p1=1e9, x1=-1)
    diagram = followed(steep, (0, 1), bounds=(-1, 1), explore_at=[], prove=True)
    assert diagram.branches or not diagram.proved


@pytest.mark.parametrize(
    ("options", "words"), [({}, "finite box"), ({"bounds": (-1, 1), "max_index": 0}, "max_index")]
)
def test_a_proof_that_cannot_be_made_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        followed(terms(x0p1=1, x1=-1), (0, 1), prove=True, **options)


@thorough
def test_lorenz_is_proved_with_its_symmetry():
    system = hs.Field(lorenz, symmetry=hs.Symmetry(lambda v: v * jnp.array([-1, -1, 1])))
    args = {"sigma": 10.0, "r": 28.0}
    diagram = hs.follow(
        system, [1.0, 1, 1], over=(0, 30), parameter="r", args=args, bounds=(-40, 40)
    )
    assert_events(diagram, [("branch", 1), ("hopf", 470 / 19)])
    assert diagram.proved and "proved" in repr(diagram)


@pytest.mark.parametrize(
    ("width", "options"), [(2e-3, {}), (1e-4, {"bounds": (-2, 2), "prove": True})]
)
def test_a_short_stretch_of_instability(width, options):
    def field(u, p):
        growth = jnp.exp(-(((p - 0.613) / width) ** 2)) - 0.5 - u @ u
        return growth * u + jnp.array([-u[1], u[0]])

    diagram = hs.follow(hs.Field(field), [0.1, 0.1], over=(0, 1), explore_at=[], **options)
    half = width * np.log(2) ** 0.5
    assert_events(diagram, [("hopf", 0.613 - half), ("hopf", 0.613 + half)])


@thorough
def test_a_narrow_resonance_has_its_folds():
    def flow(u, w):
        detuning = 1 - w**2 + 0.75 * (u @ u)
        return jnp.array([detuning * u[1], 0.003 - detuning * u[0]]) - 0.01 * w * u

    diagram = hs.follow(hs.Field(flow), [0.0, 0.0], over=(0.2, 3), explore_at=[])
    assert [event.kind for event in diagram.events] == ["fold", "fold"]
    for event in diagram.events:  # the squared amplitude is a double root of a cubic
        d, w = 1 - event.parameter**2, event.parameter
        cubic = np.poly1d([0.75**2, 1.5 * d, d**2 + 1e-4 * w**2, -9e-6])
        assert abs(cubic(a := event.x @ event.x)) < 1e-14 and abs(cubic.deriv()(a)) < 1e-10


@pytest.mark.parametrize(
    ("load", "spring", "events"),
    [(1, 0, [("fold", 2 / 27**0.5)]), (0, 1, [("branch", 0.5)])],
    ids=["fold", "pitchfork"],
)
def test_an_undamped_oscillator(load, spring, events):
    def field(u, p):
        softening = load * (p - u[0] + u[0] ** 3)
        return jnp.array([u[1], softening + spring * ((p - 0.5) * u[0] - u[0] ** 3)])

    diagram = hs.follow(hs.Field(field), [0.1, 0.0], over=(0, 1), explore_at=[])
    assert_events(diagram, events)
    assert (
        sorted(point.nullity for point in diagram.at(0.2 + 0.6 * spring)) == [0, 2] + [2] * spring
    )
    assert not any("lost" in branch.ends for branch in diagram.branches)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gap", [0, 1e-6, 0.003])
def test_a_fold_does_not_hide_a_hopf_point(gap, sign):
    def field(v, args):
        p, (x, y, u, w, z) = args["p"], v
        first, second = args["sign"] * z - args["gap"], 0.5 + args["gap"] - z
        planes = first * x - y, x + first * y, second * u - 1.37 * w, 1.37 * u + second * w
        return jnp.array([*planes, p - z * z])

    args = {"p": 0.81, "gap": float(gap), "sign": float(sign)}
    options = {"over": (-1, 1), "parameter": "p", "args": args, "explore_at": []}
    diagram = hs.follow(hs.Field(field), [0.0, 0, 0, 0, 0.9], **options)
    found = sorted((event.frequency, event.kind, event.x[4]) for event in diagram.events)
    assert [kind for _, kind, _ in found] == ["fold", "hopf", "hopf"]
    expected = [[0, 0], [1, sign * gap], [1.37, 0.5 + gap]]
    np.testing.assert_allclose([one[::2] for one in found], expected, atol=1e-5)


def test_two_pairs_cross_in_opposite_directions():
    def field(v, p):
        return jnp.array(
            [p * v[0] - v[1], v[0] + p * v[1], -p * v[2] - 2 * v[3], 2 * v[2] - p * v[3]]
        )

    diagram = hs.follow(hs.Field(field), np.zeros(4), over=(-0.5, 1), explore_at=[])
    assert_events(diagram, [("hopf", 0), ("hopf", 0)])
    assert sorted(event.frequency for event in diagram.events) == pytest.approx([1, 2])


def test_a_branch_goes_round_the_corners_of_a_table():
    voltage, current = np.array([-1, 0, 1, 2, 3, 5.0]), np.array([-2, 0, 2, 0.5, 1.5, 5.0])
    field = hs.Field(lambda v, i: i - jnp.interp(v, voltage, current))
    diagram = hs.follow(field, [0.2], over=(0.1, 3), explore_at=[])
    assert [branch.ends for branch in diagram.branches] == [("range", "range")]
    assert_events(diagram, [("fold", 0.5), ("fold", 2)])
    assert sorted(point.x[0] for point in diagram.at(1)) == pytest.approx([0.5, 5 / 3, 2.5])


@pytest.mark.parametrize("x0", [0.0, 1e-3, 50.0])
def test_a_start_at_an_event_or_far_away(x0):
    diagram = followed(terms(x0p1=1, x2=-1), (-1, 1), x0=[x0], explore_at=[])
    assert_events(diagram, [("fold", 0)])
    assert [branch.ends for branch in diagram.branches] == [("range", "range")]


def test_the_start_chooses_its_branch():
    for x0 in 3.0, -2.06:
        diagram = hs.follow(
            hs.Field(isola),
            [x0],
            over=(0, 1),
            parameter="p",
            args={"x": -2.0, "centre": 0.37, "radius": 0.1, "p": 0.9},
            explore_at=[],
        )
        [branch] = diagram.branches
        assert np.abs(branch.x - x0).min() < 1e-6 and "isola" in diagram.message


@pytest.mark.slow
def test_a_domain_that_leaves_the_start_behind():
    def dispersion(beta, k):
        inside, outside = jnp.sqrt(2.25 * k**2 - beta**2), jnp.sqrt(beta**2 - k**2)
        return outside * jnp.cos(inside) - inside * jnp.sin(inside)

    diagram = hs.follow(hs.Field(dispersion), [0.6], over=(0.5, 13), bounds=(0, np.inf))
    assert [len(diagram.at(k)) for k in (2, 7, 12.5)] == [1, 3, 5]  # ⌈√1.25 k / π⌉


@pytest.mark.slow
def test_no_branch_of_a_ring_is_lost_where_eigenvalues_cross_in_pairs():
    def ring(x, p):
        return p * x - x**3 + 0.5 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)

    diagram = hs.follow(hs.Field(ring), np.full(5, 0.01), over=(-0.5, 1.0))
    assert_events(diagram, [("branch", 0), ("branch", 1 - np.cos(2 * np.pi / 5))])
    assert not diagram.message and [len(diagram.at(p)) for p in (0.5, 0.7, 0.9)] == [3, 23, 23]
    assert_true_samples(diagram, ring)


@pytest.mark.slow
def test_a_snake_is_followed_first():
    h = 0.3
    x = (np.arange(256) + 0.5) * h

    def energy(u, r):
        bent = u + jnp.diff(jnp.pad(u, 1, mode="edge"), 2) / h**2
        return h * jnp.sum(bent**2 / 2 - r * u**2 / 2 - 0.6 * u**3 + u**4 / 4)

    start = hs.find_saddle(energy, (0.2 + 1.1 * np.cos(x)) * (x < 11), 0, args=-0.3)
    diagram = hs.follow(energy, start, over=(-0.36, -0.24), explore_at=[], max_index=1)
    assert sum(e.kind == "fold" and e.branch == 0 for e in diagram.events) >= 12
    assert np.linalg.norm(diagram.branches[0].x - start.x, axis=1).min() < 1e-5
