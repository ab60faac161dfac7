"""TopoJSON turned into GeoJSON. GDAL would do it too, but passes over a faulty shape in silence."""

from typing import Any

import numpy as np

_DEPTH_OF_ARCS = {"LineString": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}


class Topology:
    """The shared arcs of a TopoJSON document, from which its objects are put together."""

    def __init__(self, document: dict[str, Any]) -> None:
        transform = document.get("transform")
        self._scale, self._shift = (
            np.array(transform[key] if transform else none, dtype=float)
            for key, none in (("scale", 1), ("translate", 0))
        )
        arcs = [np.array([point[:2] for point in arc], dtype=float) for arc in document["arcs"]]
        self._arcs = [self._placed(arc.cumsum(axis=0) if transform else arc) for arc in arcs]

    def features(self, item: dict[str, Any]) -> list[dict[str, Any]]:
        """The GeoJSON features of one of the document's objects."""
        members = item["geometries"] if item["type"] == "GeometryCollection" else [item]
        return [each | {"geometry": self._geometry(each)} for each in members]

    def _geometry(self, item: dict[str, Any]) -> dict[str, Any] | None:
        kind = item["type"]
        if kind is None:
            return None
        if kind == "GeometryCollection":
            return {"type": kind, "geometries": [self._geometry(each) for each in item["geometries"]]}
        if kind in ("Point", "MultiPoint"):
            return {
                "type": kind,
                "coordinates": self._placed(np.array(item["coordinates"])[..., :2]).tolist(),
            }
        return {"type": kind, "coordinates": self._lines(item["arcs"], _DEPTH_OF_ARCS[kind])}

    def _lines(self, arcs: list[Any], depth: int) -> list[Any]:
        if depth:
            return [self._lines(each, depth - 1) for each in arcs]
        pieces = [self._arcs[number] if number >= 0 else self._arcs[~number][::-1] for number in arcs]
        return np.concatenate([pieces[0][:1], *(piece[1:] for piece in pieces)]).tolist()

    def _placed(self, points: Any) -> Any:
        return points * self._scale + self._shift
