"""Reading what users bring: tables, rasters and polygons, with their names, numbers and dates."""
