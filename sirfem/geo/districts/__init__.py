"""Named areas of a mesh, and the counts that are reported for them."""
