import json
from typing import NamedTuple

import pytest

from jaxhisd.cli import main


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)  # undoes what loading a script adds to the path


@pytest.fixture
def run(capsys):
    def run(*argv):
        code = main(argv)
        return Run(code, *capsys.readouterr())

    return run
