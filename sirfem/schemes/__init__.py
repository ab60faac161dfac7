"""Time-stepping schemes, each with its order and its positivity bound."""

from sirfem.schemes.catalogue import named
from sirfem.schemes.multistep import Multistep
from sirfem.schemes.presets import subcycled, weighted
from sirfem.schemes.runge_kutta import RungeKutta
from sirfem.schemes.scheme import Scheme
from sirfem.schemes.splitting import Part, Splitting

__all__ = ["Multistep", "Part", "RungeKutta", "Scheme", "Splitting", "named", "subcycled", "weighted"]
