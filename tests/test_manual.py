"""Every example script, docstring example and snippet of the manual runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxhisd as hs
from jaxhisd.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
PRINTS = {
    "ase_adatom": "through 1 saddle. The barrier 0.3",
    "basins": "Eckhardt: index-1 saddle at [0.       1.464405]",
    "buckling": "branch point at load 2.3412",
    "carrier": "16 solutions",
    "cluster": "index 4  E = -3.065136",
    "condensate": "index 4  E = 4.17870",
    "constraint": "requested index",
    "design_barrier": "coupling 1.41421",
    "gene_network": "index 2",
    "many_hosts": "81 points",
    "nematic": "index 5  E = 27.998646  copies: 1\nindex 4  E = 27.866563  copies: 2",
    "nucleus": "Found an unbroken chain through 1 saddle",
    "overview": "9 points",
    "own_energy": "3 points",
    "paper": "2.19e-02",
    "skyrmion": "skyrmion 10.5741 meV, barrier 38.792 meV",
}
SLOW = "ase_adatom", "buckling", "carrier", "condensate", "nematic", "nucleus", "skyrmion"
EXAMPLES = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))
    for path in sorted(ROOT.glob("examples/*.py"))
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.thorough
@pytest.mark.parametrize("script", EXAMPLES)
def test_example(script, capsys):
    runpy.run_path(str(script))
    assert PRINTS[script.stem] in capsys.readouterr().out


def modules_with_examples():
    names = [module.name for module in pkgutil.walk_packages(hs.__path__, "jaxhisd.")]
    modules = [hs, *(importlib.import_module(name) for name in names if "__main__" not in name)]
    return [module for module in modules if ">>>" in Path(module.__file__).read_text("utf-8")]


@pytest.mark.slow
@pytest.mark.parametrize("module", modules_with_examples(), ids=lambda module: module.__name__)
def test_docstrings(module):
    result = doctest.testmod(module, extraglobs={"hs": hs, "jax": jax, "jnp": jnp, "np": np})
    assert result.attempted and not result.failed


@pytest.mark.thorough
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page):
    text, names = page.read_text("utf-8"), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for line in re.findall(r"^jaxhisd (.*)", code.replace("\\\n", " "), re.M):
                assert main(shlex.split(line, comments=True)) == 0, line


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
