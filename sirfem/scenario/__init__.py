"""Scenarios: TOML files that say what the Python interface says. Reading one does not start Firedrake."""
