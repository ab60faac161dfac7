"""A model as a list of labelled terms: a description, with no numerics."""

from sirfem.terms.model import Model
from sirfem.terms.rates import quotient, switch, time

__all__ = ["Model", "quotient", "switch", "time"]
