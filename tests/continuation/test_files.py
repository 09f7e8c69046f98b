"""A saved diagram is not lost to another file, and damage to it is named."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxhisd as hs

SAVED = Path(__file__).with_name("folds-v1.npz")


def edited(file, arrays=(), **changes):
    with np.load(SAVED) as saved:
        text = json.dumps(json.loads(str(saved["jaxhisd_diagram"])) | changes)
        np.savez(file, **dict(saved) | dict(arrays) | {"jaxhisd_diagram": text})
    return file


def test_only_a_diagram_replaces_a_diagram(tmp_path):
    diagram, land = hs.load(SAVED), hs.load(SAVED.parents[1] / "landscape" / "butterfly-v1.db")
    file = edited(tmp_path / "d.npz")
    before = file.read_bytes()
    writers = land.save, land.export, lambda f: diagram.export(f, "csv")
    for write in *writers, lambda f: hs.plot.report(land, f):
        with pytest.raises(ValueError, match="is a jaxhisd diagram"):
            write(file)
    assert file.read_bytes() == before
    diagram.save(file)
    assert repr(hs.load(file)) == repr(diagram)


def test_a_later_format_is_not_saved_over(tmp_path):
    file = edited(tmp_path / "d.npz", version=3)
    before = file.read_bytes()
    with pytest.raises(ValueError, match="later format.*another file"):
        hs.load(SAVED).save(file)
    assert file.read_bytes() == before


def test_a_changed_bit_is_harmless_or_named(tmp_path):
    whole, file, expected = SAVED.read_bytes(), tmp_path / "d.npz", repr(hs.load(SAVED))
    for at in [*range(0, len(whole), 97), *range(whole.rindex(b"PK\x01\x02"), len(whole))]:
        file.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            assert repr(hs.load(file)) == expected
        except ValueError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize(
    "change",
    [
        {"arrays": {"energy_0": np.zeros(1)}},
        {"arrays": {"event_x": np.zeros((2, 5))}},
        {"ends": []},
        {
            "about": {
                "parameter": 1,
                "key": 1,
                "over": [],
                "explored": 0,
                "skipped": 0,
                "stopped": 0,
            }
        },
    ],
)
def test_parts_that_do_not_fit_are_named_as_damage(tmp_path, change):
    with pytest.raises(ValueError, match="damaged"):
        hs.load(edited(tmp_path / "d.npz", **change))
