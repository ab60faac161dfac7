"""Peaks and arrivals against SciPy's solution of an SIR whose rate varies from place to place."""

import firedrake
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import sirfem
from sirfem.base.errors import SirfemWarning
from sirfem.base.space import VertexSpace

START = {"S": 999.99, "I": 0.01}


def sir(mesh, deaths=False, lockdown=None):
    model = sirfem.Model(mesh, "S I R")
    S, I, R = model.compartments
    contact = (3 + 3 * firedrake.SpatialCoordinate(mesh)[0]) * 1e-4
    if lockdown:
        contact *= firedrake.conditional(model.time < lockdown, 1, 0.05)
    model.flow(S, I, contact * I, label="infection")
    model.flow(I, None if deaths else R, 0.1)
    return model


def truth(mesh, deaths=False):
    """For each vertex the peak, its time, the highest share, and when 1% had been infected."""
    found, times = [], np.linspace(0, 150, 15001)
    for x in VertexSpace.of(mesh).points[:, 0]:

        def slope(_, u, contact=(3 + 3 * x) * 1e-4):
            return -contact * u[0] * u[1], (contact * u[0] - 0.1) * u[1]

        S, I = solve_ivp(slope, (0, 150), list(START.values()), t_eval=times, rtol=1e-9, atol=1e-12).y
        share = (I / (S + I if deaths else 1000)).max()
        found.append([I.max(), times[I.argmax()], share, np.interp(10, S[0] - S, times)])
    return np.array(found).T


def answers(result):
    fields = result.peak(), result.peak_time(), result.peak(per_capita=True), result.arrival_time()
    return np.array([each.dat.data_ro for each in fields])


@pytest.fixture(scope="module")
def line():
    return firedrake.UnitIntervalMesh(6)


@pytest.fixture(scope="module")
def model(line):
    return sir(line)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [{"end": 100}, {"end": 3000}, {"end": 150, "times": []}, {"end": 150, "dt": 2}, {"end": 100, "dt": 0.25}],
)
def test_no_answer_hangs_on_the_snapshots(line, model, options):
    found, true = answers(sirfem.solve(model, START, **options)), truth(line)
    assert found[::2] == pytest.approx(true[::2], rel=4e-3 if options["end"] != 150 else 1e-2)
    assert found[1] == pytest.approx(true[1], abs=0.5)
    assert found[3] == pytest.approx(true[3], abs=0.1)


def test_shares_are_of_the_people_who_are_left(line):
    result = sirfem.solve(sir(line, deaths=True), START, 150, snapshots=[])
    assert answers(result)[::2] == pytest.approx(truth(line, deaths=True)[::2], rel=4e-3)


def test_a_peak_at_a_lockdown_is_not_rounded_over(line):
    result = sirfem.solve(sir(line, lockdown=15), START, 40, dt=3, snapshots=[15])
    assert (result.peak_time().dat.data_ro == 15).all()
    assert (result.peak().dat.data_ro == result.at(15)["I"].dat.data_ro).all()


def test_what_is_still_rising_has_no_peak_time(line, model):
    result, true = sirfem.solve(model, START, 40), truth(line)
    rising = true[1] > 40
    assert 0 < rising.sum() < len(rising)
    assert (np.isnan(result.peak_time().dat.data_ro) == rising).all()
    assert (result.peak().dat.data_ro == result.state["I"].dat.data_ro)[rising].all()


@pytest.mark.parallel([1, 2])
def test_they_survive_a_checkpoint_and_a_save(line, model, shared_path):
    options = {"dt": 1, "snapshots": [], "checkpoint": shared_path / "checkpoint", "resume": True}
    sirfem.solve(model, START, 37, **options)
    result = sirfem.solve(model, START, 90, **options)
    result.save(shared_path / "saved", pictures=False)
    again = sirfem.Result.load(result.save(shared_path / "saved", pictures=False, overwrite=True), mesh=line)
    assert np.array_equal(answers(again), answers(sirfem.solve(model, START, 90, dt=1, snapshots=[])))


def test_an_answer_from_too_few_snapshots_is_warned_of(model):
    coarse, fine = (sirfem.solve(model, START, end) for end in (1000, 60))
    with pytest.warns(SirfemWarning, match="21 snapshots"):
        coarse.arrival_time(threshold=0.05)
    with pytest.warns(SirfemWarning, match="peak of R"):
        coarse.peak("R")
    assert fine.peak("R").dat.data_ro == pytest.approx(fine.state["R"].dat.data_ro)


def test_simulated_reports_are_right_or_refused(land, halves, tmp_path):
    model = sirfem.Model(land.mesh, "S I R", start_date="2020-01-06")
    S, I, R = model.compartments
    model.flow(S, I, 5e-4 * I, label="infection")
    model.flow(I, R, 0.1)
    observed = pd.DataFrame(5.0, pd.date_range("2020-01-06", periods=12, freq="7D"), halves.names)
    exact = np.diff(sirfem.solve(model, START, 84, times=range(0, 85, 7)).cumulative["infection"])
    figure = sirfem.solve(model, START, 700, districts=halves).plot_observed(observed=observed)
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(exact, abs=0.005 * exact.max())
    coarse = sirfem.solve(model, START, 700)
    with pytest.raises(sirfem.InputError, match="Give solve districts="):
        coarse.plot_observed(observed=observed, districts=halves)
    with pytest.warns(SirfemWarning, match="reported cases are left out"):
        coarse.save(tmp_path, observed=observed, districts=halves, pictures=False)


def test_the_ill_of_all_groups_and_stages_are_followed_together():
    model = sirfem.Model(None, "S I R", groups={"young": 0.3, "old": 0.7})
    S, I, R = model.compartments
    model.flow(S, I, model.per_group([2e-4, 6e-4]) * model.mix(np.ones((2, 2)), I), label="infection")
    model.flow(I, R, 0.1, stages=2)
    result = sirfem.solve(model, START, 1000, times=np.arange(0, 100, 0.1), snapshots=[])
    assert result.peak().dat.data_ro == pytest.approx(result.totals["I"].max(), rel=1e-3)
    with pytest.warns(SirfemWarning, match="peak of I"):
        result.group("old").peak()
