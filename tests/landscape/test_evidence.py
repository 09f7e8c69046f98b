"""A number of unseen points is given only where the run supports one."""

import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.landscape.storage.evidence import Evidence
from jaxhisd.landscape.storage.records import Contents, Header, Progress, Record
from jaxhisd.problem.layout import Layout

BUTTERFLY = hs.models.butterfly()


@pytest.mark.parametrize(
    "options",
    [{"max_points": n} for n in range(1, 9)] + [{"max_seconds": 0}, {"upward": False}],
    ids=str,
)
def test_a_part_of_the_butterfly_gets_no_number(options):
    land = hs.explore(BUTTERFLY, [1, 1], **options)
    assert len(land.points) < 9 and np.isinf(land.evidence.unseen)
    assert "too early to tell" in str(land.evidence) or "incomplete" in str(land.evidence)


def test_an_inward_force_shows_that_a_point_is_missing(tmp_path):
    hs.explore(BUTTERFLY, [1, 1], max_points=8, store=tmp_path / "land.db")
    evidence = hs.load(tmp_path / "land.db").evidence
    assert evidence.incomplete and "should be 1" in str(evidence)
    whole = hs.explore(BUTTERFLY, [1, 1], store=tmp_path / "land.db").evidence
    assert not whole.incomplete and whole.unseen < 1 and "fewer than one" in str(whole)


def evidence(hits, searches, last, indices=None, euler=None):
    header = Header("test", "energy", Layout.of(np.zeros(1)), "float64", euler=euler)
    records = [
        Record(i, np.zeros(1), 0.0, index, 0, np.ones(1), 0.0, 0.0, 1.0, hits=count, sweeps=1)
        for i, (count, index) in enumerate(zip(hits, indices or [0] * len(hits), strict=True))
    ]
    return Evidence.of(Contents(header, records, [], Progress("max_seconds", searches, last)))


def test_rediscoveries_need_rare_points_or_a_long_wait():
    assert evidence([1] * 20 + [2] * 9 + [50], 500, 499).unseen == 20 * 19 / (2 * 10)
    assert evidence([30] * 31, 5000, 1000).unseen == 0
    for early in evidence([30] * 31, 1100, 1000), evidence([1] * 20, 500, 499), evidence([], 9, 0):
        assert np.isinf(early.unseen) and not early.incomplete and "too early" in str(early)


def test_a_wrong_euler_characteristic_overrules_the_rediscoveries():
    found = evidence([99] * 3, 5000, 10, [0, 1, 1], euler=0)
    assert found.incomplete and np.isinf(found.unseen) and "incomplete" in str(found)
