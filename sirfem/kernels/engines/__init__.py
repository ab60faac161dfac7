"""How a kernel is made into an operator on a mesh: the choice of a method, and what the methods share."""
