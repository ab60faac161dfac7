"""Ebola with carriers, quarantine, vaccination and migration."""

from collections.abc import Mapping
from typing import Any

from sirfem.base.errors import InputError
from sirfem.base.space import Expression, Mesh
from sirfem.kernels import Kernel
from sirfem.models.mixing import Mixer
from sirfem.operators import Operator
from sirfem.terms.model import Model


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
    groups: Mapping[str, Expression] | None = None,
    contacts: Any = None,
) -> Model:
    """SEIR with the carriers C, the quarantined Q and the vaccinated V (Farkas, 2016).

    The paper's symbols are γ_I `contact`, γ_C `carrier_contact`, δ `incubation`, ε `recovery` (I → C),
    ξ `clearance` (C → R), κ_I `fatality`, λ `quarantine`, φ `quarantine_recovery`, κ_Q
    `quarantine_fatality`, θ `vaccination`, σ `immunity_loss` and β_X `mortality`. Births make up for
    natural deaths, so the two are one flow into S, labelled "turnover".

    People move by `kernel` at the rate `migration`, and keep to the `census` if one is given. `mortality`
    and `migration` are one value, or a dict by compartment. For the paper's flux through the boundary,
    call `inflow` or `outflow` on the model.

    With `groups`, as for `Model`, any rate may be a list or a dict by group, and `contacts` is a contact matrix.
    `contact` and `carrier_contact` are then those of the group that infects.
    """
    if (kernel is None) != (migration is None):
        raise InputError("Migration needs both `kernel`, how far people go, and `migration`, how often.")
    model = Model(mesh, "S E I C R Q V", groups=groups)
    S, E, I, C, R, Q, V = model.compartments
    mixer = Mixer(model, contacts)
    infectious = mixer.rate(contact) * I + mixer.rate(carrier_contact) * C
    model.flow(S, E, mixer.share_met(infectious, sum(model.compartments)), label="infection")
    model.flow(S, V, mixer.rate(vaccination), label="vaccination")
    model.flow(E, I, mixer.rate(incubation), label="onset")
    model.flow(I, C, mixer.rate(recovery), label="recovery")
    model.flow(I, Q, mixer.rate(quarantine), label="quarantine")
    model.flow(Q, C, mixer.rate(quarantine_recovery), label="recovery")
    model.flow(C, R, mixer.rate(clearance), label="clearance")
    model.flow(R, S, mixer.rate(immunity_loss), label="immunity_loss")
    model.flow(I, None, mixer.rate(fatality), label="disease_death")
    model.flow(Q, None, mixer.rate(quarantine_fatality), label="disease_death")
    for compartment, rate in mixer.by_compartment(mortality):
        if compartment is not S:
            model.flow(compartment, S, rate, label="turnover")
    if kernel is not None:
        for compartment, rate in mixer.by_compartment(migration):
            model.migration(compartment, kernel, rate, census=census)
    return model
