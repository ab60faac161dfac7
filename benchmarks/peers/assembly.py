"""The cone's matrix as a capable user would assemble it, with cKDTree and vectorised NumPy."""

from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

# Dunavant's rule of degree 6: of the usual rules, the smallest that gives row sums within 1e-3 at δ/h = 3.
_ORBITS = [
    (0.116786275726379, (0.501426509658179, 0.249286745170910, 0.249286745170910)),
    (0.050844906370207, (0.873821971016996, 0.063089014491502, 0.063089014491502)),
    (0.082851075618374, (0.053145049844817, 0.310352451033784, 0.636502499121399)),
]
_ROWS_AT_ONCE = 4096
_PAIRS_AT_ONCE = 2048  # so that the temporaries stay in the cache


def assemble(points, triangles, radius, wind):
    """K_ij = ∫ G(x_i, y) φ_j(y) dy as a SciPy CSR matrix, for the cone with a uniform wind or None."""
    wind_x, wind_y = (0.0, 0.0) if wind is None else wind
    corners = points[triangles]
    (ax, ay), (bx, by) = (corners[:, 1] - corners[:, 0]).T, (corners[:, 2] - corners[:, 0]).T
    factors = np.abs(ax * by - ay * bx) / 2 * 3 / (np.pi * radius**3)
    centres = corners.mean(axis=1)
    reaches = radius + np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    shapes, weights = _rule(splits=int(np.ceil(np.median(reaches / radius - 1) / 0.25)))
    weighted_shapes = weights[:, None] * shapes
    nodes_x, nodes_y = corners[..., 0] @ shapes.T, corners[..., 1] @ shapes.T
    cell_tree, slabs = cKDTree(centres, balanced_tree=False), []

    for first in range(0, len(points), _ROWS_AT_ONCE):
        here = points[first : first + _ROWS_AT_ONCE]
        pairs = cKDTree(here).sparse_distance_matrix(cell_tree, reaches.max(), output_type="ndarray")
        near = pairs["v"] < reaches[pairs["j"]]
        rows, cells = pairs["i"][near], pairs["j"][near]
        x, y = here[rows, 0, None], here[rows, 1, None]
        values = np.empty((len(rows), 3))
        for start in range(0, len(rows), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            dx, dy = x[part] - nodes_x.take(cells[part], axis=0), y[part] - nodes_y.take(cells[part], axis=0)
            r = np.sqrt(dx * dx + dy * dy)
            values[part] = np.maximum(radius - r, 0) * (1 + (wind_x * dx + wind_y * dy) / r) @ weighted_shapes
        values *= factors[cells, None]
        places = (rows.astype(np.int32).repeat(3), triangles.take(cells, axis=0).ravel())
        slab = sparse.csr_array((values.ravel(), places), shape=(len(here), len(points)))
        slab.eliminate_zeros()
        slabs.append(slab)
    return sparse.vstack(slabs, format="csr")


def _rule(splits):
    """Barycentric points and weights on a triangle whose edges are each cut into `splits` parts."""
    orbits = [(weight, point) for weight, orbit in _ORBITS for point in sorted(set(permutations(orbit)))]
    weights, shapes = map(np.array, zip(*orbits, strict=True))
    parts = []
    for i in range(splits):
        for j in range(splits - i):
            origin = np.array([i, j, splits - 1 - i - j])
            parts.append(origin + shapes)
            if origin[2] > 0:
                parts.append(origin + np.array([1, 1, 0]) - shapes)
    return np.concatenate(parts) / splits, np.tile(weights, splits**2) / splits**2
