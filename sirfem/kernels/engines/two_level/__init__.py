"""A kernel as a stencil on a background grid."""
