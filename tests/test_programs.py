"""Random programs mean to us what they mean to Python, with the check off."""

import programs
import pytest

#: The only reasons for which a random program may be refused.
REFUSALS = ("chose it by name", "advances or changes a count", "has another name")


def share_that_ran(seeds, *backends):
    reasons = [programs.check_program(seed, *backends) for seed in seeds]
    assert [r for r in reasons if r and not any(words in r for words in REFUSALS)] == []
    return reasons.count(None) / len(reasons)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 400, 50))
def test_random_programs(first):
    assert share_that_ran(range(first, first + 50)) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 4])
def test_random_programs_compiled(first):
    assert share_that_ran(range(first, first + 4), ["compiled"]) >= 0.5
