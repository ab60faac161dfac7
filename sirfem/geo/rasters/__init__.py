"""Rasters: their formats, where their pixels lie on the land, and the signs of a faulty one."""
