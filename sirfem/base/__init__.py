"""What every layer shares: errors, MPI habits, files, compiled code and the vertices of a mesh."""
