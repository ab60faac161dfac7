"""The exact derivatives of a run, by its discrete adjoint."""
