"""A list that is too long is refused before it is built."""

import itertools

import pytest

import sirfem
from sirfem.base.limits import limited


@pytest.mark.parametrize("values", [range(4), range(10**12), range(10**30), itertools.count()])
def test_a_long_or_endless_list_is_refused(values):
    with pytest.raises(sirfem.InputError, match=r"times has .* values, and the limit is 3"):
        limited("times", values, 3)
    assert limited("times", iter(range(3)), 3) == [0, 1, 2]


@pytest.mark.parametrize(("option", "limit"), [("times", "1,000,001"), ("snapshots", "10,001")])
def test_solve_checks_its_lists(option, limit):
    model = sirfem.Model(None, "I R")
    model.flow(*model.compartments, 0.1)
    with pytest.raises(
        sirfem.InputError, match=f"{option} has 1,000,000,000,000 values, and the limit is {limit}"
    ):
        sirfem.solve(model, {"I": 1}, end=1e12, **{option: range(10**12)})
