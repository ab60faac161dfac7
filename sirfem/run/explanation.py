"""A violation in words."""

import math

from sirfem.run.report import Violation
from sirfem.schemes import Scheme


def explain(violation: Violation, scheme: Scheme, *, fixed: bool) -> str:
    """What went wrong, and what to do about it."""
    name, value = violation.compartment, violation.value
    subject = name if violation.place or violation.property == "non-negativity" else f"The total of {name}"
    if not math.isfinite(value):
        what = f"{name} became {value}"
    elif violation.property == "non-negativity":
        what = f"{name} fell to {value:.3g}"
    elif violation.property == "conservation":
        what = f"The people's number changed by {value:.3g} that no term accounts for"
    elif value > 0:
        what = f"{subject}, which has no inflow, grew by {value:.3g}"
    else:
        what = f"{subject}, which has no outflow, shrank by {-value:.3g}"
    where = f", near {violation.place}" if violation.place else ""
    return f"{what} at t = {violation.time:.6g}{where}, which breaks {violation.property}.\n" + _remedy(
        violation, scheme, fixed=fixed
    )


def _remedy(violation: Violation, scheme: Scheme, *, fixed: bool) -> str:
    if violation.safe_dt is None or not fixed:
        cause = "Look for a rate that is infinite, NaN or negative there; sirfem.quotient divides safely"
        other = (
            ", or choose a scheme with a guarantee, such as ssprk104" if scheme.ssp_coefficient == 0 else ""
        )
        return f"No shorter step of {scheme.name} helps. {cause}{other}."
    other = "" if scheme.ssp_coefficient == math.inf else ", or choose mprk22"
    return (
        f"The step {violation.dt:.6g} is too long for {scheme.name} here. "
        f"Use dt <= {violation.safe_dt:g}, leave dt out{other}."
    )


def rounded_down(step: float) -> float:
    """The step cut to two digits, so that it is still safe as printed."""
    exponent = math.floor(math.log10(step)) - 1
    return float(f"{math.floor(step / 10.0**exponent)}e{exponent}")
