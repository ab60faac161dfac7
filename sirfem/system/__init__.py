"""A model's terms made into matrices and compiled rates. Nothing here knows a scheme."""
