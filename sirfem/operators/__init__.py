"""Non-negative linear maps on the values at the vertices."""
