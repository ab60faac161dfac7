"""A disease with an imperfect vaccine and a reservoir in the environment."""

from collections.abc import Mapping
from typing import Any

from sirfem.base.space import Expression, Mesh
from sirfem.kernels import Kernel
from sirfem.models.mixing import Mixer
from sirfem.operators import Operator
from sirfem.terms.model import Model


def seircv(
    mesh: Mesh | None = None,
    *,
    births: Expression,
    mortality: Expression,
    contact: Expression,
    reservoir_contact: Expression,
    incubation: Expression,
    recovery: Expression,
    shedding: Expression,
    decay: Expression,
    fatality: Expression = 0,
    immunity_loss: Expression = 0,
    vaccination: Expression = 0,
    vaccine_waning: Expression = 0,
    vaccine_leak: Expression = 0,
    kernel: Kernel | Operator | None = None,
    reservoir_diffusivity: Expression | None = None,
    groups: Mapping[str, Expression] | None = None,
    contacts: Any = None,
) -> Model:
    """SEIR with the vaccinated C, and the virus V in the environment (Szemenyei, 2022).

    The paper's symbols are Λ `births`, μ `mortality`, β_I `contact`, β_V `reservoir_contact`,
    α `incubation`, γ `recovery`, ξ `shedding`, σ `decay`, ω `fatality`, δ `immunity_loss`,
    χ `vaccination`, Ψ `vaccine_waning` and ρ `vaccine_leak`.

    With no mesh it is the paper's well-mixed model. On a mesh, contact may go through a `kernel`, and V
    may diffuse. V is not counted as people.

    With `groups`, as for `Model`, any rate may be a list or a dict by group, and `contacts` is a contact matrix.
    One number of `births` is shared out among the groups. Everyone meets the V that any group has shed.
    """
    model = Model(mesh, "S E I R C V", environment="V", groups=groups)
    S, E, I, R, C, V = model.compartments
    mixer = Mixer(model, contacts)
    met = mixer.density_met(I, lambda each: each if kernel is None else model.convolve(kernel, each))
    force = mixer.rate(contact) * met + mixer.rate(reservoir_contact) * mixer.total(V)
    model.source(S, mixer.shared_out(births), label="birth")
    model.flow(S, E, force, label="infection")
    model.flow(C, E, mixer.rate(vaccine_leak) * force, label="infection")
    model.flow(E, I, mixer.rate(incubation), label="onset")
    model.flow(I, R, mixer.rate(recovery), label="recovery")
    model.flow(R, S, mixer.rate(immunity_loss), label="immunity_loss")
    model.flow(S, C, mixer.rate(vaccination), label="vaccination")
    model.flow(C, S, mixer.rate(vaccine_waning), label="vaccine_waning")
    model.flow(I, None, mixer.rate(fatality), label="disease_death")
    for compartment, rate in mixer.by_compartment(mortality):
        model.flow(compartment, None, rate, label="natural_death")
    model.source(V, mixer.rate(shedding) * I, label="shedding")
    model.flow(V, None, mixer.rate(decay), label="decay")
    if reservoir_diffusivity is not None:
        model.diffusion(V, mixer.rate(reservoir_diffusivity))
    return model
