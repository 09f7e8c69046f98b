import re
from pathlib import Path

import pytest

from jaxhisd.cli.advice import in_flags
from jaxhisd.problem.advice import REASONS, Traits, remedies

PYTHON = re.compile(r"\b(hs\.|x0|v0|\w+_\w+|\w+=)| \.[a-z]")


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("search my.py:two", "--param"),
        ("search my.py:one --param k=1", "leave out --param"),
        ("search my.py:one --index 3", "--index is 3"),
        ("search my.py:one --direction 0,0", "--direction is zero"),
        ("explore y x --max-energy 1", "--max-energy needs an energy, and this system has none"),
        ("explore my.py:one --bounds 1,1", "--bounds encloses"),
        ("follow p*x --over 0,inf", "--over must"),
        ("convergence my.py:one --dts 0.3", "Each of --dts"),
    ],
)
def test_errors_advise_flags(run, line, flag):
    Path("my.py").write_text("x0 = [1, 2]\none = lambda x: x @ x\ntwo = lambda x, k: x @ x\n")
    code, _, err = run(*line.split())
    assert code == 2 and flag in err and not PYTHON.search(err)


@pytest.mark.parametrize("status", sorted(REASONS.keys() - {"MAX_CALLS"}))
def test_the_outcome_of_a_search_advises_flags(status):
    for traits in Traits(), Traits(field=True, tol=True):
        text = " ".join([REASONS[status], *remedies(status, traits, nullity=1)])
        assert not PYTHON.search(in_flags(text))


def test_what_no_flag_can_do_is_sent_to_a_file():
    assert in_flags("Declare it with symmetry=hs.Phase().").endswith("FILE.py:NAME.")
    assert in_flags("Use symmetry=hs.Translations().") == "Use --symmetry translations."


def test_the_users_own_words_are_left_alone(run):
    assert "'x0+1'" in run("explore", "x0+1").err
    assert in_flags("/x0/v0 and max_steps.db") == "/x0/v0 and max_steps.db"
