"""Kernels, and the ways to make one into an operator on a mesh."""

from sirfem.kernels.disc import DiscRule
from sirfem.kernels.kernel import Kernel
from sirfem.kernels.operator import KernelOperator
from sirfem.kernels.profiles import Cone, Exponential, Gaussian, PowerLaw, TopHat

__all__ = ["Cone", "DiscRule", "Exponential", "Gaussian", "Kernel", "KernelOperator", "PowerLaw", "TopHat"]
