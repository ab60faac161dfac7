"""The papers' models, as declarations."""

from sirfem.models.ebola import ebola
from sirfem.models.seircv import seircv
from sirfem.models.sir import dssir, lssir, nonlocal_sir

__all__ = ["dssir", "ebola", "lssir", "nonlocal_sir", "seircv"]
