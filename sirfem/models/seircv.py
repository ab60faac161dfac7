"""A disease with an imperfect vaccine and a reservoir in the environment."""

from sirfem.base.space import Expression, Mesh
from sirfem.kernels import Kernel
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
) -> Model:
    """SEIR with the vaccinated C, and the virus V in the environment (Szemenyei, 2022).

    The paper's symbols are Λ `births`, μ `mortality`, β_I `contact`, β_V `reservoir_contact`,
    α `incubation`, γ `recovery`, ξ `shedding`, σ `decay`, ω `fatality`, δ `immunity_loss`,
    χ `vaccination`, Ψ `vaccine_waning` and ρ `vaccine_leak`.

    With no mesh it is the paper's well-mixed model. On a mesh, contact may go through a `kernel`, and V
    may diffuse. V is not counted as people.
    """
    model = Model(mesh, "S E I R C V", environment="V")
    S, E, I, R, C, V = model.compartments
    force = contact * (I if kernel is None else model.convolve(kernel, I)) + reservoir_contact * V
    model.source(S, births, label="birth")
    model.flow(S, E, force, label="infection")
    model.flow(C, E, vaccine_leak * force, label="infection")
    model.flow(E, I, incubation, label="onset")
    model.flow(I, R, recovery, label="recovery")
    model.flow(R, S, immunity_loss, label="immunity_loss")
    model.flow(S, C, vaccination, label="vaccination")
    model.flow(C, S, vaccine_waning, label="vaccine_waning")
    model.flow(I, None, fatality, label="disease_death")
    for compartment, rate in model.per_compartment(mortality):
        model.flow(compartment, None, rate, label="natural_death")
    model.source(V, shedding * I, label="shedding")
    model.flow(V, None, decay, label="decay")
    if reservoir_diffusivity is not None:
        model.diffusion(V, reservoir_diffusivity)
    return model
