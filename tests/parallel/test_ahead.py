"""Sequences that are computed before their turn."""

import itertools

import pytest

from jaxhisd.parallel.ahead import ahead


def counting(first, failing=None):
    for number in itertools.count(first):
        if number == failing:
            raise ZeroDivisionError
        yield number


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_endless_sequences_are_read_in_turn(threads):
    with ahead([counting(1000 * k) for k in range(4)], threads) as feeds:
        for k, feed in enumerate(feeds):
            assert list(itertools.islice(feed, 300)) == list(range(1000 * k, 1000 * k + 300))
            feed.close()


@pytest.mark.parametrize("threads", [1, 2])
def test_an_exception_counts_only_once_it_is_reached(threads):
    with ahead([counting(0, 5), counting(0, 5)], threads) as (first, second):
        assert list(itertools.islice(first, 5)) == [0, 1, 2, 3, 4]
        first.close()
        with pytest.raises(ZeroDivisionError):
            list(second)
