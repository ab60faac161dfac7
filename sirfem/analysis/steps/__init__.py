"""How long a step may be: by theorem, by trial, and for accuracy."""

from sirfem.analysis.steps.guarantee import euler_step, safe_steps
from sirfem.analysis.steps.intervals import SafeSteps
from sirfem.analysis.steps.trials import convergence, first_failure

__all__ = ["SafeSteps", "convergence", "euler_step", "first_failure", "safe_steps"]
