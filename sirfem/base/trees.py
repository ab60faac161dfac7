"""Finding the nearest of many points."""

from typing import Any

from scipy.spatial import KDTree


def tree_of(points: Any, **options: Any) -> KDTree:
    """SciPy's balanced tree can recurse without end on many zeros, once Firedrake has turned subnormals off."""
    return KDTree(points, balanced_tree=False, **options)
