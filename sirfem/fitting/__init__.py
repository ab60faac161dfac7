"""Fitting a model to reported counts."""
