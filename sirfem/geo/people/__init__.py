"""Placing people, first cases and other fields on a mesh."""
