import math

import firedrake
import numpy as np
import pytest

import sirfem
from sirfem import InputError, Model
from sirfem.analysis import convergence, first_failure
from sirfem.base.space import VertexSpace


@pytest.fixture(scope="module")
def decay():
    """A → B at the rate 2, on a line of length 3."""
    model = Model(firedrake.IntervalMesh(6, 3.0), "A B")
    model.flow("A", "B", 2.0)
    return model


@pytest.mark.parallel([1, 2])
def test_the_search_finds_where_euler_goes_negative(decay):
    failure = first_failure(decay, {"A": 1}, 3, "euler")
    assert 0.5 < failure.dt < 0.5006
    assert (failure.property, failure.compartment) == ("non-negativity", "A")


def test_each_property_has_its_own_first_failure(decay):
    # 1 − z + z²/2 is never negative, and passes 1 at z = 2.
    assert first_failure(decay, {"A": 1, "B": 1e9}, 3, "ssprk22", property="non-negativity") is None
    assert first_failure(decay, {"A": 1}, 3, "ssprk22", property="monotonicity").dt == pytest.approx(
        1, abs=0.002
    )
    assert first_failure(decay, {"A": 1}, 3, "mpe") is None


def test_given_steps_are_tried_from_the_shortest(decay):
    assert first_failure(decay, {"A": 1}, 3, "euler", steps=[0.9, 0.4, 0.6]).dt == 0.6
    assert first_failure(decay, {"A": 1}, 3, "euler", steps=[0.4, 0.5]) is None


@pytest.mark.parallel([1, 2])
def test_errors_match_their_closed_forms(decay):
    space = VertexSpace.of(decay.mesh)
    start, steps = space.function(space.points[:, 0]), np.array([0.1, 0.05, 0.01])
    table = convergence(decay, {"A": start}, 1, "euler", steps=steps[::-1])
    miss = math.exp(-2) - (1 - 2 * steps) ** (1 / steps)
    # The trapezoidal rule gives ∫x = 4.5 and ∫x² = 9.125, and B misses by as much as A.
    for norm, size in (("max", 3), ("l1", 2 * 4.5), ("l2", math.sqrt(2 * 9.125))):
        assert table[f"error_{norm}"].to_numpy() == pytest.approx(size * miss, rel=1e-6)
        orders = np.diff(np.log(miss)) / np.diff(np.log(steps))
        assert table[f"order_{norm}"].to_numpy()[1:] == pytest.approx(orders, rel=1e-5)


def test_a_given_reference_may_name_some_compartments_and_read_the_time(decay):
    exact = {"A": firedrake.exp(-2 * sirfem.time)}
    table = convergence(decay, {"A": 1}, 1, "ssprk33", steps=[1, 0.02, 0.01], reference=exact)
    assert table["order_max"].iloc[-1] == pytest.approx(3, abs=0.05)
    assert table["error_l1"].to_numpy() == pytest.approx(3 * table["error_max"].to_numpy())
    assert (table["violations"] > 0).tolist() == [True, False, False]


def test_a_run_that_blows_up_has_infinite_errors(decay):
    table = convergence(decay, {"A": 1}, 3000, "euler", steps=[3], reference={"A": 0})
    assert table["error_l2"].tolist() == [math.inf]


def test_bad_input_is_refused(decay):
    for study, options, message in [
        (first_failure, {"property": "monotony"}, "Did you mean 'monotonicity'"),
        (first_failure, {"steps": 0.5}, "list of steps"),
        (first_failure, {"start": 1}, "no step to study"),
        (convergence, {"steps": []}, "list of steps"),
        (convergence, {"steps": [0.1, -1]}, "above 0"),
        (convergence, {"steps": [0.1], "reference": {"C": 1}}, "Unknown compartment"),
        (convergence, {"steps": [0.1], "reference": 0.1}, "as a dict"),
    ]:
        with pytest.raises(InputError, match=message):
            study(decay, {"A": 1}, 1, "euler", **options)
