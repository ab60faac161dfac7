"""SIR with three ways for the disease to travel."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from sirfem.base.space import Expression, Mesh
from sirfem.kernels import Kernel
from sirfem.models.mixing import Mixer
from sirfem.operators import Operator
from sirfem.terms.model import Model


def nonlocal_sir(
    mesh: Mesh,
    kernel: Kernel | Operator,
    contact: Expression,
    recovery: Expression,
    vaccination: Expression = 0,
    frequency_dependent: bool = False,
    *,
    groups: Mapping[str, Expression] | None = None,
    contacts: Any = None,
) -> Model:
    """SIR with infection at a distance (Csomós and Takács, 2021; Takács and Hadjimichael, 2022).

    S → I at β·K I, I → R at b and S → R at c, where β is `contact`, b `recovery` and c `vaccination`.
    The frequency-dependent form, β·K I / K N, is the one for real population maps.

    With `groups`, as for `Model`, any rate may be a list or a dict by group, and `contacts` is a contact matrix.
    """
    model = Model(mesh, "S I R", groups=groups)
    S, I, R = model.compartments
    mixer, nearby = Mixer(model, contacts), partial(model.convolve, kernel)
    contact, recovery, vaccination = map(mixer.rate, (contact, recovery, vaccination))
    exposure = (
        mixer.share_met(nearby(I), nearby(S + I + R)) if frequency_dependent else mixer.density_met(I, nearby)
    )
    model.flow(S, I, contact * exposure, label="infection")
    model.flow(I, R, recovery, label="recovery")
    if vaccination != 0:
        model.flow(S, R, vaccination, label="vaccination")
    return model


def lssir(mesh: Mesh, theta: Expression, phi: Expression, recovery: Expression) -> Model:
    """Nonlocal SIR for a narrow kernel, expanded to second order (Faragó and Horváth, 2018).

    S → I at ϑI + φΔI and I → R at b, with every density zero on the boundary.
    `kernels.taylor_coefficients` gives the ϑ and φ of a kernel.
    """
    model = Model(mesh, "S I R")
    S, I, R = model.compartments
    model.flow(S, I, theta * I + phi * model.laplacian(I), label="infection")
    model.flow(I, R, recovery, label="recovery")
    model.zero_on_boundary()
    return model


def dssir(
    mesh: Mesh,
    contact: Expression,
    recovery: Expression,
    diffusivity: Expression | Mapping[str, Expression],
    *,
    groups: Mapping[str, Expression] | None = None,
    contacts: Any = None,
) -> Model:
    """SIR with local infection, in a population that diffuses (Faragó and Horváth, 2018).

    S → I at kI and I → R at b, where k is `contact`. `diffusivity` is one value, or a dict by compartment.

    With `groups`, as for `Model`, any rate may be a list or a dict by group, and `contacts` is a contact matrix.
    """
    model = Model(mesh, "S I R", groups=groups)
    S, I, R = model.compartments
    mixer = Mixer(model, contacts)
    model.flow(S, I, mixer.rate(contact) * mixer.density_met(I), label="infection")
    model.flow(I, R, mixer.rate(recovery), label="recovery")
    for compartment, d in mixer.by_compartment(diffusivity):
        model.diffusion(compartment, d)
    return model
