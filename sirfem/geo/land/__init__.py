"""The meshed land as a whole, and where points and polygons fall on it."""
