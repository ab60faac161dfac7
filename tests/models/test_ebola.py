import firedrake
import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp

import sirfem
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone
from sirfem.schemes import subcycled

RATES = {
    "contact": 1.2, "carrier_contact": 0.2, "incubation": 0.5, "recovery": 0.15, "clearance": 0.25, "fatality": 0.12,
    "quarantine": 0.3, "quarantine_recovery": 0.22, "quarantine_fatality": 0.07, "vaccination": 0.04,
    "immunity_loss": 0.03, "mortality": 0.01,
}  # fmt: skip
NAMES = "SEICRQV"


def local_slope(u):
    """The paper's equations, in its symbols."""
    gamma_i, gamma_c, delta, epsilon, xi, kappa_i, lam, phi, kappa_q, theta, sigma, beta = RATES.values()
    S, E, I, C, R, Q, _ = u
    infection = (gamma_i * I + gamma_c * C) * S / u.sum(axis=0)
    changes = [
        beta * u.sum(axis=0) - infection - theta * S + sigma * R,
        infection - delta * E,
        delta * E - (epsilon + lam + kappa_i) * I,
        epsilon * I + phi * Q - xi * C,
        xi * C - sigma * R,
        lam * I - (phi + kappa_q) * Q,
        theta * S,
    ]
    return np.array(changes) - beta * u


@pytest.fixture(scope="module")
def line():
    mesh = firedrake.UnitIntervalMesh(100)
    return mesh, sirfem.KernelOperator(Cone(0.1), mesh, method="element")


def test_the_subcycled_splitting_is_first_order_in_the_papers_setting(line):
    mesh, jump = line
    space = VertexSpace.of(mesh)
    K = jump.matrix[:, :]
    generator = 0.8 * (K - np.diag(space.mass @ K / space.mass))
    start = np.zeros((7, space.size))
    start[0], start[2] = 1 + space.points[:, 0], 0.2 * np.exp(-50 * (space.points[:, 0] - 0.3) ** 2)

    def slope(t, u):
        return (local_slope(u.reshape(7, -1)) + u.reshape(7, -1) @ generator.T).ravel()

    truth = solve_ivp(slope, (0, 5), start.ravel(), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    model = sirfem.models.ebola(mesh, kernel=jump, migration=0.8, **RATES)

    def error(scheme, dt):
        result = sirfem.solve(model, dict(zip(NAMES, map(space.function, start), strict=True)), 5, scheme, dt)
        return abs(np.concatenate([result.state[name].dat.data_ro for name in NAMES]) - truth).max()

    assert error("ssprk104", 0.1) < 1e-7
    assert np.log10(error(subcycled(10), 0.1) / error(subcycled(10), 0.01)) == pytest.approx(1, abs=0.05)


@pytest.mark.parallel([1, 2])
def test_uniform_data_give_the_well_mixed_run(line):
    mesh, jump = line
    initial = {"S": 0.9, "I": 0.1}
    spatial = sirfem.solve(
        sirfem.models.ebola(mesh, kernel=jump, migration=0.8, census=1, **RATES), initial, 5, dt=0.1
    )
    mixed = sirfem.solve(sirfem.models.ebola(**RATES), initial, 5, dt=0.1)
    assert spatial.totals.to_numpy() == pytest.approx(mixed.totals.to_numpy(), rel=1e-12)
    assert spatial.state["I"].dat.data_ro == pytest.approx(mixed.totals["I"].iloc[-1], rel=1e-12)


def test_empty_land_and_rates_that_vary_in_space_and_time(line):
    mesh, jump = line
    (x,) = ufl.SpatialCoordinate(mesh)
    varying = {name: rate * (1 + x * ufl.sin(sirfem.time) ** 2) for name, rate in RATES.items()}
    model = sirfem.models.ebola(mesh, kernel=jump, migration={"S": 0.1 * x * (1 + sirfem.time)}, **varying)
    model.inflow("S", ufl.exp(-((model.time - 1) ** 2) / 2) / np.sqrt(2 * np.pi), boundary=1)
    result = sirfem.solve(
        model, {"S": ufl.conditional(x < 0.3, 1, 0), "I": ufl.conditional(x < 0.1, 0.1, 0)}, 2
    )
    flows, people = result.cumulative.iloc[-1], result.totals.sum(axis=1)
    assert flows["inflow"] == pytest.approx(0.6826895, rel=1e-5)  # a Gaussian within one deviation
    assert people.iloc[-1] - people.iloc[0] == pytest.approx(
        flows["inflow"] - flows["disease_death"], abs=1e-13
    )
