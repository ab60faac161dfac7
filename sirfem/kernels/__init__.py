"""What a kernel is. `engines` has the ways to make one into an operator on a mesh."""

from sirfem.kernels.custom import Custom
from sirfem.kernels.disc import DiscRule
from sirfem.kernels.kernel import Kernel
from sirfem.kernels.operator import KernelOperator
from sirfem.kernels.overland import Overland
from sirfem.kernels.profiles import Cone, Exponential, Gaussian, PowerLaw, TopHat
from sirfem.kernels.taylor import taylor_coefficients

__all__ = [
    "Cone",
    "Custom",
    "DiscRule",
    "Exponential",
    "Gaussian",
    "Kernel",
    "KernelOperator",
    "Overland",
    "PowerLaw",
    "TopHat",
    "taylor_coefficients",
]
