"""The small linear system at each vertex, solved for all vertices at once."""

from collections.abc import Mapping, Sequence

from sirfem.base.space import Array


class Elimination:
    """Solves x_c·(1 + sink_c + Σ_d a_dc) − Σ_s a_cs·x_s = b_c, where a_cs ≥ 0 is passed from s to c.

    Each pivot is rebuilt from what leaves its column (Grassmann, Taksar and Heyman's way), so nothing is
    subtracted: the solution is non-negative and conservative to rounding however large the a are.
    """

    def __init__(self, sinks: Sequence[Array | float], passed: Mapping[tuple[int, int], Array]) -> None:
        count = len(sinks)
        excess = [1 + sink for sink in sinks]
        entries = dict(passed)
        self._pivots = []
        for k in range(count):
            below = [i for i in range(k + 1, count) if (i, k) in entries]
            self._pivots.append(sum((entries[i, k] for i in below), excess[k]))
            for j in range(k + 1, count):
                if (k, j) in entries:
                    share = entries[k, j] / self._pivots[k]
                    excess[j] = excess[j] + excess[k] * share
                    for i in below:
                        if i != j:
                            entries[i, j] = entries.get((i, j), 0.0) + entries[i, k] * share
        self._lower = [(i, k, entries[i, k] / self._pivots[k]) for i, k in sorted(entries) if i > k]
        self._upper = [
            [(j, entries[k, j]) for j in range(k + 1, count) if (k, j) in entries] for k in range(count)
        ]

    def solve(self, known: Array) -> Array:
        x = known.copy()
        for i, k, share in self._lower:
            x[i] += share * x[k]
        for k in reversed(range(len(x))):
            for j, entry in self._upper[k]:
                x[k] += entry * x[j]
            x[k] /= self._pivots[k]
        return x
