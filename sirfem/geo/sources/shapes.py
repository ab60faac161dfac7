"""Polygons and their attributes from a user's files, in the mesh's coordinates."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from sirfem.base.errors import InputError
from sirfem.geo.features import read_features
from sirfem.geo.globe import Geometries
from sirfem.geo.land.land import Land
from sirfem.geo.sources.tables import Table, from_columns

_ANY_PLANE = "EPSG:3857"


@dataclass(frozen=True)
class Shapes:
    """What `geo.from_boundary` takes to read polygons."""

    source: Any
    crs: Any = None
    where: Mapping[str, Any] | None = None
    layer: str | None = None

    def read(self, land: Land) -> tuple[Geometries, Table]:
        """The polygons, and a table with a row for each. On a mesh that is on no map, they are not moved."""
        fallback = _ANY_PLANE if land.crs is None else None
        features = read_features(
            self.source, crs=self.crs, where=self.where, layer=self.layer, fallback=fallback
        )
        title = Path(self.source).name if isinstance(self.source, str | os.PathLike) else "the polygons"
        if not (shapely.area(features.geometries) > 0).any():
            raise InputError(f"There are no polygons in {title}. Points belong in a table of places.")
        numbers = {"feature": np.arange(1, len(features.geometries) + 1)}
        table = from_columns(features.attributes or numbers, title, row="Feature")
        return (features.geometries if land.crs is None else features.to(land.crs)), table
