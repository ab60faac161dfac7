"""A model as a list of labelled terms: a description, with no numerics. These are the kinds to build on."""

from sirfem.terms.term import Flow, Movement, Term

__all__ = ["Flow", "Movement", "Term"]
