"""Ebola with carriers, quarantine, vaccination and migration."""

from collections.abc import Mapping

from sirfem.base.errors import InputError
from sirfem.base.space import Expression, Mesh
from sirfem.kernels import Kernel
from sirfem.operators import Operator
from sirfem.terms.model import Model
from sirfem.terms.rates import quotient


def ebola(
    mesh: Mesh | None = None,
    *,
    contact: Expression,
    incubation: Expression,
    recovery: Expression,
    clearance: Expression,
    fatality: Expression,
    carrier_contact: Expression = 0,
    quarantine: Expression = 0,
    quarantine_recovery: Expression = 0,
    quarantine_fatality: Expression = 0,
    vaccination: Expression = 0,
    immunity_loss: Expression = 0,
    mortality: Expression | Mapping[str, Expression] = 0,
    kernel: Kernel | Operator | None = None,
    migration: Expression | Mapping[str, Expression] | None = None,
    census: Expression | None = None,
) -> Model:
    """SEIR with the carriers C, the quarantined Q and the vaccinated V (Farkas, 2016).

    The paper's symbols are γ_I `contact`, γ_C `carrier_contact`, δ `incubation`, ε `recovery` (I → C),
    ξ `clearance` (C → R), κ_I `fatality`, λ `quarantine`, φ `quarantine_recovery`, κ_Q
    `quarantine_fatality`, θ `vaccination`, σ `immunity_loss` and β_X `mortality`. Births make up for
    natural deaths, so the two are one flow into S, labelled "turnover".

    People move by `kernel` at the rate `migration`, and keep to the `census` if one is given. `mortality`
    and `migration` are one value, or a dict by compartment. For the paper's flux through the boundary,
    call `inflow` or `outflow` on the model.
    """
    if (kernel is None) != (migration is None):
        raise InputError("Migration needs both `kernel`, how far people go, and `migration`, how often.")
    model = Model(mesh, "S E I C R Q V")
    S, E, I, C, R, Q, V = model.compartments
    model.flow(S, E, quotient(contact * I + carrier_contact * C, sum(model.compartments)), label="infection")
    model.flow(S, V, vaccination, label="vaccination")
    model.flow(E, I, incubation, label="onset")
    model.flow(I, C, recovery, label="recovery")
    model.flow(I, Q, quarantine, label="quarantine")
    model.flow(Q, C, quarantine_recovery, label="recovery")
    model.flow(C, R, clearance, label="clearance")
    model.flow(R, S, immunity_loss, label="immunity_loss")
    model.flow(I, None, fatality, label="disease_death")
    model.flow(Q, None, quarantine_fatality, label="disease_death")
    for compartment, rate in model.per_compartment(mortality):
        if compartment is not S:
            model.flow(compartment, S, rate, label="turnover")
    if kernel is not None:
        for compartment, rate in model.per_compartment(migration):
            model.migration(compartment, kernel, rate, census=census)
    return model
