"""Whole people and chance: every model's stochastic version, and ensembles of its runs."""
