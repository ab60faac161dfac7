"""A kernel as a sparse matrix, by quadrature on the cells or on the disc."""
