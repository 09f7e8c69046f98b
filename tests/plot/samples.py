"""Landscapes and results built by hand, so that no search has to be compiled."""

import itertools

import numpy as np
from matplotlib.text import Annotation, Text

import jaxhisd as hs
from jaxhisd.landscape.graph import Landscape
from jaxhisd.landscape.storage.records import Contents, Edge, Header, Record
from jaxhisd.problem.layout import Layout
from tests.truth import positions, reference

HOSTILE = r"</script><img src=x onerror=alert(1)><!-- {{data}} $\frac{$"


def build(states, indices, energies=None, edges=(), *, name="sample", like=None, **header):
    """Without energies, the landscape of a field."""
    layout = Layout.of(states[0] if like is None else like)
    kind = "field" if energies is None else "energy"
    records = []
    for i, (x, index) in enumerate(zip(states, indices, strict=True)):
        spectrum = np.arange(index + 2) - index + 0.5
        if energies is None:
            energy, spectrum = np.nan, -spectrum + 2j
        else:
            energy = float(energies[i])
        flat = np.asarray(layout.flatten(x), float)
        records.append(Record(i, flat, energy, int(index), 0, spectrum, 1e-10, 1e-9, 0.1))
    edges = [Edge(a, b, "flow" if indices[a] == 1 else "search") for a, b in edges]
    return Landscape(Contents(Header(name, kind, layout, "float64", **header), records, edges))


def empty():
    return build([], [], [], like=np.zeros(2))


def butterfly(name="butterfly"):
    rows = reference("butterfly")
    flows = [(4, 1), (4, 2), (5, 0), (5, 3), (6, 2), (6, 3), (7, 0), (7, 1)]
    edges = flows + [(8, saddle) for saddle in range(4, 8)]
    land = build(positions(rows), rows["index"], rows["energy"], edges, name=name)
    for record in land._contents.records:  # a surface draws descents only for its own points
        x, y = record.x
        across, along = 12 * x**2 - 3 * y**2 + 2 * y - 4, 12 * y**2 - 3 * x**2 - 12 * y + 2
        mixed = 2 * x - 6 * x * y
        record.eigenvalues = np.linalg.eigvalsh([[across, mixed], [mixed, along]])
    return Landscape(land._contents)


def three_gene():
    rows = reference("three-gene")
    return build(positions(rows), rows["index"], None, [(len(rows) - 1, 0)])


def lj7():
    """The true indices and energies of its 841 points, with random states and edges."""
    rows, rng = reference("lj7"), np.random.default_rng(0)
    index = rows["index"]
    edges = [
        (i, int(j))
        for i in np.flatnonzero(index).tolist()
        for j in rng.choice(np.flatnonzero(index == index[i] - 1), 2 if index[i] == 1 else 7)
    ]
    states = rng.normal(size=(len(rows), 7, 3))
    return build(states, index, rows["energy"], edges, name="LJ7", state="particles")


def hypercube(n):
    states = list(itertools.product((-1, 0, 1), repeat=n))
    ids = {x: i for i, x in enumerate(states)}
    edges = [
        (ids[x], ids[(*x[:i], side, *x[i + 1 :])])
        for x in states
        for i in range(n)
        for side in (-1, 1)
        if x[i] == 0
    ]
    zeros = np.equal(states, 0)
    return build(np.array(states, float), zeros.sum(1), zeros @ np.arange(1, n + 1), edges)


def waves(*shape):
    """Three fields on a grid; the last rises along axis 0."""
    ramp = np.moveaxis(np.broadcast_to(np.linspace(-1, 1, shape[0]), (*shape[1:], shape[0])), -1, 0)
    states = [np.ones(shape), np.cos(np.pi * ramp), ramp]
    return build(states, [0, 1, 2], [0, 0.1, 0.2], [(1, 0), (2, 1)], state="grid")


def planar(angle, length=1.0, shape=(12, 12)):
    """The same two components in every cell."""
    return np.broadcast_to(length * np.array([np.cos(angle), np.sin(angle)]), (*shape, 2))


def nematic(name="nematic"):
    """The indices, energies and edges of the square well at λ² = 30, with uniform directors."""
    energies = [27.998646, 27.866563, 26.891668, 26.453257, 24.8859, 24.143543, 24.044065, 21.3589]
    pairs = "01 02 04 12 14 17 23 24 27 35 36 45 46 57"
    edges = [(int(a), int(b)) for a, b in pairs.split()]
    states = [planar(0.7 * i) for i in range(8)]
    return build(states, [5, 4, 3, 2, 2, 1, 0, 0], energies, edges, name=name)


def searches(ends, status=None, energy=None, path=None):
    """What find_saddles returns, for index 1."""
    n = len(ends)
    status = np.zeros(n, int) if status is None else np.array(status)
    energy = np.full(n, np.nan) if energy is None else np.array(energy, float)
    rest = [np.zeros(n)] * 7
    return hs.Saddle(
        np.array(ends, float), status == 0, status, energy, np.ones(n, int), *rest, path
    )


def markers(ax):
    """The positions drawn under each legend label."""
    drawn = (c for c in ax.collections if not c.get_label().startswith("_"))
    return {c.get_label(): np.asarray(c.get_offsets()) for c in drawn}


def shown_ids(ax):
    ax.figure.canvas.draw()
    return [
        text.get_text() for text in ax.texts if isinstance(text, Annotation) and text.get_visible()
    ]


def assert_legible(ax, monkeypatch):
    assert ax.get_xlabel() and ax.get_ylabel()
    assert_text_apart(ax, monkeypatch)


def assert_text_apart(ax, monkeypatch):
    """The text that is really drawn is whole and does not overlap."""
    boxes, draw = {}, Text.draw

    def spy(text, renderer):
        if text.get_visible() and text.get_text():
            boxes[text] = Text.get_window_extent(text, renderer).padded(-0.5)
        draw(text, renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", spy)
        ax.figure.canvas.draw()
    assert len(boxes) >= 2
    page = ax.figure.bbox
    assert not [
        t for t, b in boxes.items() if not (page.contains(*b.min) and page.contains(*b.max))
    ]
    assert not [(a, b) for a, b in itertools.combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
