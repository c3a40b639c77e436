"""The numbers of the adjoint paper, with digits from MC++."""

import numpy as np
import paper
import paper_mc
import pytest
from checks import assert_same, assert_supports
from conftest import on_every_backend

pytestmark = pytest.mark.parametrize("mode", ["adjoint", "forward"])


@on_every_backend
def test_example_1(backend, mode):
    result = getattr(paper_mc.example.using(backend), mode)([-0.5, 1.3], [-1, -2], [1, 2])
    values = [result.lower, result.upper, result.cv, result.cc]
    expected = [-5.436563656918091, 5.436563656918091, -3.4458779147365757, 2.710119032393691]
    assert values == pytest.approx(expected, rel=1e-14)
    assert result.cv_subgradient == pytest.approx(
        [-1.614643504944718, 2.718281828459046], rel=1e-14
    )
    assert result.cc_subgradient == pytest.approx(
        [3.0861612696304874, -2.718281828459046], rel=1e-14
    )


@on_every_backend
def test_listings_with_their_erratum(backend, mode):
    result = getattr(paper_mc.listing.using(backend), mode)([4.5, 3], [2, 1], [7, 5])
    values = [result.lower, result.upper, result.cv, result.cc]
    expected = [2.094833161732492, 11.099845924664375, 3.5307735867398486, 7.9873307658686095]
    assert values == pytest.approx(expected, rel=1e-14)
    assert result.cv_subgradient == pytest.approx(
        [0.6719196277735336, 0.2174636001989942], rel=1e-13
    )
    # The concave side has a kink here. Any slope on this segment is right; the printed one is not.
    start, end = np.array([-0.100217, 0.325728]), np.array([0.551238, 1.140047])
    shares = (result.cc_subgradient - start) / (end - start)
    assert shares[0] == pytest.approx(shares[1], abs=1e-5) and -1e-5 < shares[0] < 1 + 1e-5
    assert_supports(lambda x: paper.listing(*x), result, np.array([4.5, 3]), [2, 1], [7, 5])


def test_figure_1_at_its_largest_size(backend, mode):
    lower = np.random.default_rng(0).uniform(1, 2, 2000)
    box = lower + 0.3, lower, lower + 1
    result = getattr(paper_mc.f.using(backend), mode)(*box)
    assert_supports(paper.f, result, *box)
    assert_same(result, paper_mc.f.using("python").adjoint(*box))
