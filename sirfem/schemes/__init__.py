"""Time-stepping schemes, each with its order and its positivity bound."""

from sirfem.schemes.catalogue import named
from sirfem.schemes.control import Controller, Trial
from sirfem.schemes.multistep import Multistep
from sirfem.schemes.presets import subcycled, weighted
from sirfem.schemes.runge_kutta import RungeKutta
from sirfem.schemes.scheme import Scheme, Stepper
from sirfem.schemes.splitting import Part, Splitting
from sirfem.system.equations import Equations

__all__ = [
    "Controller",
    "Equations",
    "Multistep",
    "Part",
    "RungeKutta",
    "Scheme",
    "Splitting",
    "Stepper",
    "Trial",
    "named",
    "subcycled",
    "weighted",
]
