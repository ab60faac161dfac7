"""Time steppers as a capable user would write them. None of them checks anything, or counts new cases."""

import firedrake
import numpy as np
from firedrake import dx, grad, inner
from firedrake.assemble import get_assembler


def nonlocal_sir_scipy(K, state, beta, b, dt, steps):
    """Frequency-dependent SIR by SSPRK(10,4) in its two-register form, in place, with K N taken once."""
    contact, h = beta / (K @ state.sum(axis=0)), dt / 6

    def euler(u):
        S, I, R = u
        infected = K @ I
        infected *= step_contact
        infected *= S
        recovered = (h * b) * I
        S -= infected
        R += recovered
        infected -= recovered
        I += infected

    step_contact, u = h * contact, state.copy()
    for _ in range(steps):
        first = u.copy()
        for _ in range(5):
            euler(u)
        first *= 1 / 25
        first += 9 / 25 * u
        u *= -5
        u += 15 * first
        for _ in range(5):
            euler(u)
        u *= 3 / 5
        u += first
    return u


def ages_scipy(K, contacts, state, b, dt, steps):
    """The same with a column for each age, which all pass through K at once."""
    h = dt / 6
    per_person, mixing = 1 / (K @ state.sum(axis=0)), np.ascontiguousarray(h * contacts.T)
    infected, recovered = np.empty((2, *state.shape[1:]))

    def euler(u):
        S, I, R = u
        share = K @ I
        share *= per_person
        np.matmul(share, mixing, out=infected)
        np.multiply(infected, S, out=infected)
        np.multiply(I, h * b, out=recovered)
        S -= infected
        R += recovered
        I += infected
        I -= recovered

    u, (first, scaled) = state.copy(), np.empty((2, *state.shape))
    for _ in range(steps):
        first[:] = u
        for _ in range(5):
            euler(u)
        first *= 1 / 25
        first += np.multiply(u, 9 / 25, out=scaled)
        u *= -5
        u += np.multiply(first, 15, out=scaled)
        for _ in range(5):
            euler(u)
        u *= 3 / 5
        u += first
    return u


def dssir_scipy(propagator, state, k, b, dt, steps):
    """Euler, with I + dt·d·L assembled once."""
    S, I, R = state
    for _ in range(steps):
        infected, recovered = (dt * k) * S, (dt * b) * I
        infected *= I
        S, I, R = propagator @ S, propagator @ I, propagator @ R
        S -= infected
        R += recovered
        infected -= recovered
        I += infected
    return np.array([S, I, R])


class DssirFiredrake:
    """Lumped P1, with the assemblers, interpolators and solvers made once."""

    def __init__(self, mesh, k, b, d, dt):
        space = firedrake.FunctionSpace(mesh, "CG", 1)
        u, v, lumped = (
            firedrake.TrialFunction(space),
            firedrake.TestFunction(space),
            dx(scheme="KMV", degree=1),
        )
        self.fields = S, I, _ = [firedrake.Function(space) for _ in range(3)]
        self.next = [firedrake.Function(space) for _ in range(3)]
        self.mass = firedrake.assemble(v * lumped).dat.data_ro.copy()
        reactions = (-k * S * I, k * S * I - b * I, b * I)
        self.reactions = [
            firedrake.get_interpolator(firedrake.interpolate(field + dt * reaction, space))
            for field, reaction in zip(self.fields, reactions, strict=True)
        ]
        self.fluxes = [firedrake.Cofunction(space.dual()) for _ in range(3)]
        self.assemblers = [get_assembler(-dt * d * inner(grad(field), grad(v)) * dx) for field in self.fields]
        matrix = firedrake.assemble(u * v * lumped + dt * d * inner(grad(u), grad(v)) * dx)
        self.solvers = {
            name: firedrake.LinearSolver(matrix, solver_parameters=parameters)
            for name, parameters in {
                "Cholesky": {
                    "ksp_type": "preonly",
                    "pc_type": "cholesky",
                    "pc_factor_mat_solver_type": "petsc",
                    "pc_factor_mat_ordering_type": "nd",
                },
                "CG": {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-12},
            }.items()
        }

    def run(self, state, steps, solver=None):
        """Explicit Euler, or given a solver's name IMEX Euler."""
        for field, values in zip(self.fields, state, strict=True):
            field.dat.data_wo[:] = values
        for _ in range(steps):
            for reaction, following in zip(self.reactions, self.next, strict=True):
                reaction.assemble(tensor=following)
            for field, following, flux, assembler in zip(
                self.fields, self.next, self.fluxes, self.assemblers, strict=True
            ):
                if solver is None:
                    assembler.assemble(tensor=flux)
                    field.dat.data_wo[:] = following.dat.data_ro + flux.dat.data_ro / self.mass
                else:
                    flux.dat.data_wo[:] = self.mass * following.dat.data_ro
                    self.solvers[solver].solve(field, flux)
        return np.array([field.dat.data_ro for field in self.fields])


def dssir_py_pde(cells, initial, k, b, d, dt):
    """A function that takes so many Euler steps on the unit square with py-pde's compiled stepper."""
    import pde

    grid = pde.CartesianGrid([(0, 1), (0, 1)], cells)
    equations = pde.PDE(
        {
            "S": "d * laplace(S) - k * S * J",
            "J": "d * laplace(J) + k * S * J - b * J",
            "R": "d * laplace(R) + b * J",
        },
        consts={"k": k, "b": b, "d": d},
    )
    x, y = np.moveaxis(grid.cell_coords, -1, 0)
    start = pde.FieldCollection([pde.ScalarField(grid, values) for values in initial(x, y)])
    stepper = pde.solvers.EulerSolver(equations, backend="numba", adaptive=False).make_stepper(start, dt)

    def run(steps):
        state = start.copy()
        stepper(state, 0.0, steps * dt)
        return np.array(state.integrals)

    return run
