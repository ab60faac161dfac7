"""The analyses, the built-in models and the output of models with groups and stages."""

import firedrake
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import sirfem
from sirfem import InputError, analysis, models
from sirfem.kernels import Cone

on_both = pytest.mark.parallel([1, 2])
SIZES = {"young": 20.0, "adult": 70.0, "old": 10.0}
CONTACTS = np.array([[8.0, 3.5, 0.5], [1.0, 5.0, 0.2], [1.0, 1.4, 0.5]])
RECOVERY = np.array([0.3, 0.2, 0.1])


def radius(matrix):
    return np.linalg.eigvals(matrix).real.max()


def test_r0_with_ageing_is_that_of_the_dense_matrices():
    model = sirfem.Model(None, "S I R", groups=SIZES)
    S, I, R = model.compartments
    model.flow(S, I, 0.05 * model.mix(CONTACTS, I / (S + I + R)), label="infection")
    model.flow(I, R, model.per_group(RECOVERY))
    model.flow(I["young"], I["adult"], 0.4)
    people = np.array(list(SIZES.values()))
    transitions = np.diag(RECOVERY) + np.array([[0.4, 0, 0], [-0.4, 0, 0], [0, 0, 0]])
    expected = radius(0.05 * people[:, None] * CONTACTS / people @ np.linalg.inv(transitions))
    assert analysis.r0(model, {"S": 100}) == pytest.approx(expected, rel=1e-7)
    free = analysis.disease_free_state(model, {"S": 90, "I": 10}, settle=False)
    assert free["S"] == pytest.approx(SIZES)
    safe = analysis.safe_steps(model, {"S": 99, "I": 1}, "euler")
    assert 0.999 / 0.7 in safe
    assert 1.001 / 0.7 not in safe
    with pytest.raises(InputError, match="equilibria does not take a model with groups"):
        analysis.endemic_equilibria(model, {"S": 100})
    assert str(model).splitlines()[3:] == [
        "  N = S + I + R",
        "  groups = young, adult, old",
        "  I[young] -> I[adult] = 0.4*I[young]",
        "  g1 = 0.3, 0.2, 0.1 by group",
        "  C1 = (8, 3.5, 0.5), (1, 5, 0.2), (1, 1.4, 0.5)",
    ]


def test_stages_count_in_r0_the_equilibrium_and_the_bound():
    model = sirfem.Model(None, "S E I R")
    S, E, I, R = model.compartments
    model.source(S, 0.02)
    model.flow(S, E, 0.9 * I, label="infection")
    model.flow(E, I, 0.25, stages=3)
    model.flow(I, R, 0.2, stages=2)
    for each in model.compartments:
        model.flow(each, None, 0.02, label="death")
    expected = (0.75 / 0.77) ** 3 * 0.9 * (1 - (0.4 / 0.42) ** 2) / 0.02
    assert analysis.r0(model) == pytest.approx(expected)
    assert analysis.r0_routes(model) == pytest.approx({("I", "S"): expected})
    assert analysis.infected_compartments(model) == ("E", "I")
    (endemic,) = analysis.endemic_equilibria(model)
    assert list(endemic.state) == ["S", "E", "I", "R"]
    assert (endemic.state["S"], sum(endemic.state.values())) == pytest.approx((1 / expected, 1))
    assert analysis.euler_step(model, {"S": 1}) == pytest.approx(1 / 0.77)
    assert "0.25*E [in 3 stages]" in str(model)


def test_front_speeds_are_those_of_the_dispersion_relations():
    mesh = firedrake.IntervalMesh(10, 10)
    model = sirfem.Model(mesh, "S I R", groups=SIZES)
    S, I, R = model.compartments
    model.flow(S, I, 0.1 * model.mix(CONTACTS, I / (S + I + R)), label="infection")
    model.flow(I, R, model.per_group(RECOVERY), stages=2)
    model.flow(I["young"], I["adult"], 0.4)
    model.diffusion(I, model.per_group([2.0, 1.0, 0.1]))
    people, exits = np.array(list(SIZES.values())), np.diag(2 * RECOVERY)
    new = 0.1 * people[:, None] * CONTACTS / people

    def speed(steepness):
        own = np.diag([2.0, 1.0, 0.1]) * steepness**2 - exits - [[0.4, 0, 0], [-0.4, 0, 0], [0, 0, 0]]
        return radius(np.block([[new + own, new], [exits, own]])) / steepness

    assert analysis.front_speed(model, {"S": 1}) == pytest.approx(
        minimize_scalar(speed, bounds=(0.01, 5)).fun
    )


@pytest.fixture(scope="module")
def outbreak():
    mesh = firedrake.UnitSquareMesh(6, 6)
    options = {"frequency_dependent": True, "groups": SIZES, "contacts": CONTACTS}
    model = models.nonlocal_sir(mesh, Cone(0.6), 0.05, RECOVERY, **options)
    start = {"S": 100, "I": {"young": firedrake.SpatialCoordinate(mesh)[0]}}
    return model, start, sirfem.solve(model, start, 10, dt=0.5, snapshots=[5])


@on_both
def test_r0_on_a_mesh(outbreak):
    assert analysis.r0(outbreak[0], {"S": 100}) == pytest.approx(radius(0.05 * CONTACTS / RECOVERY), rel=1e-6)


@on_both
def test_a_saved_result_has_its_groups_and_a_run_goes_on_from_it(outbreak, shared_path):
    model, start, result = outbreak
    loaded = sirfem.Result.load(result.save(shared_path, pictures=False), mesh=model.mesh)
    assert loaded.groups == model.groups
    assert loaded.by_group.equals(result.by_group)
    assert (loaded.group("old").at(5)["I"].dat.data_ro == result.group("old").at(5)["I"].dat.data_ro).all()
    assert (
        (shared_path / "totals_by_group.csv").read_text().startswith("time,group,S,I,R,cumulative_infection")
    )
    whole = sirfem.solve(model, start, 12, dt=0.5).group("old").totals.iloc[-1]
    for earlier in (result, loaded):
        later = sirfem.solve(model, earlier.state, 12, dt=0.5, start=10).group("old").totals.iloc[-1]
        assert later.to_numpy() == pytest.approx(whole.to_numpy(), rel=1e-12)


def test_the_page_has_a_row_for_each_group(outbreak, tmp_path):
    page = (outbreak[2].save(tmp_path) / "report.html").read_text()
    cases = outbreak[2].group("old").cumulative["infection"].iloc[-1]
    assert f'data-value="{float(cases)!r}"' in page.partition("<td>old</td>")[2].partition("</tr>")[0]


def test_built_in_models_with_even_mixing_are_those_without_groups():
    rates = {"contact": 0.5, "incubation": 0.3, "recovery": 0.2, "fatality": 0.1, "mortality": 0.01}
    more = {"births": 0.02, "reservoir_contact": 0.1, "shedding": 0.2, "decay": 0.3}
    for make, options, contacts in (
        (models.seircv, rates | more, np.tile([0.2, 0.7, 0.1], (3, 1))),
        (models.ebola, rates | {"clearance": 0.1}, None),
    ):
        pair = make(**options), make(**options, groups=SIZES, contacts=contacts)
        plain, grouped = (sirfem.solve(each, {"S": 1, "I": 0.1}, 10, "euler", 0.5).totals for each in pair)
        assert grouped.to_numpy() == pytest.approx(plain.to_numpy(), rel=1e-12)
