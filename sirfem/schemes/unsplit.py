"""The built-in schemes that advance all their terms together, by name."""

from sirfem.schemes.additive import IMEX2
from sirfem.schemes.exact import EXACT
from sirfem.schemes.imex import IMEX_EULER
from sirfem.schemes.integral import INTEGRAL
from sirfem.schemes.multistep import EBDF2, SSPMS42
from sirfem.schemes.patankar import MPE, MPRK22, MPRK43
from sirfem.schemes.runge_kutta import (
    BACKWARD_EULER,
    EULER,
    MIDPOINT,
    RK4,
    SSPRK22,
    SSPRK33,
    SSPRK104,
    TRAPEZOIDAL,
)
from sirfem.schemes.scheme import Scheme

_ALL = (
    *(EULER, SSPRK22, SSPRK33, SSPRK104, RK4),
    *(BACKWARD_EULER, MIDPOINT, TRAPEZOIDAL),
    *(SSPMS42, EBDF2),
    *(IMEX_EULER, IMEX2),
    *(MPE, MPRK22, MPRK43),
    *(INTEGRAL, EXACT),
)
UNSPLIT: dict[str, Scheme] = {scheme.name: scheme for scheme in _ALL}
