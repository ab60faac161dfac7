"""Rates as the compiled loops have them. `rates(A, B, t)` gives a list of UFL."""

import numpy as np

import sirfem
from sirfem.terms.slopes import slope


def rates_of(mesh, rates, *, slopes=False):
    """A function of the time and (A, B), which gives a row for each rate."""
    model = sirfem.Model(mesh, "A B")
    for rate in rates(*model.compartments, model.time):
        model.source("B", rate)
    system = sirfem.discretise(model)
    A = system.form.algebra.densities[0]
    formulas = [slope(each, A) if slopes else each for each in system.form.rates.values()]

    def values(t, densities):
        equations = system.equations(t)
        state = equations.new_state()
        state[:2] = np.reshape(densities, (2, -1))
        return equations.evaluate(formulas, float(t), state)

    return values


def slopes_of(mesh, rates):
    """The same for the rates' derivatives by A."""
    return rates_of(mesh, rates, slopes=True)
