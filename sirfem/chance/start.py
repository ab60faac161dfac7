"""From densities to whole people."""

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.chance import native
from sirfem.chance.plan import Plan

_UNIT = 2**20  # parts of a person: so coarse that the ranks' rounding errors do not show
_MOST = 2.0**62 / _UNIT


class Rounding:
    """Rounds rows of counts at the sites up or down at random, with no bias.

    Each row's total, each site's and that of all are rounded by less than one, and so are kept if they are whole.
    Making one is collective, and every rank rounds the whole table.
    """

    def __init__(self, plan: Plan, counts: Array, title: str) -> None:
        self._plan, self._shape, whole = plan, counts.shape, plan.places.whole(counts)
        self.totals: Array = whole.sum(axis=1)
        if not self.totals.sum() < _MOST:
            raise InputError(
                f"{title} has {self.totals.sum():.3g} people, and at most {_MOST:.1g} can be counted one by one. "
                "Check the units, or use solve."
            )
        self._rows = np.flatnonzero(self.totals)
        # A last row and a last column make up every sum to a whole number.
        table = np.zeros((plan.places.count + 1, len(self._rows) + 1), dtype=np.int64)
        table[:-1, :-1] = np.rint(_UNIT * whole[self._rows].T)
        for column, total in enumerate(self.totals[self._rows]):
            # Sums over the mesh hold their rounding errors, so a total counts to a thousandth of a person.
            wanted = round(total * 2**10) * (_UNIT >> 10)
            _add_to_largest(table[:-1, column], wanted - int(table[:, column].sum()))
        table[:, -1] = -table.sum(axis=1) % _UNIT
        table[-1] = -table.sum(axis=0) % _UNIT
        self._table, self.is_random = table, bool((table % _UNIT).any())

    def drawn(self, use: int, t: float, run: int) -> Array:
        table, counts = self._table.copy(), np.zeros(self._shape)
        if self.is_random:
            work = np.zeros(6 * (table.shape[1] + 2), dtype=np.int64)
            self._plan.library.call("round_table", use, t, run, *table.shape, _UNIT, table, work)
        counts[self._rows] = table[self._plan.places.numbers, :-1].T // _UNIT
        return counts


class Start:
    """The counts with which runs begin. Making one is collective."""

    def __init__(self, plan: Plan, state: Array) -> None:
        self._people = plan.form.layout.people
        self.mean = plan.places.of(state) * plan.places.mass
        """Before they are rounded."""
        self._rounding = Rounding(plan, self.mean[self._people], "The start")
        self.totals = dict(zip(self._people, self._rounding.totals.tolist(), strict=True))

    def counts(self, seed: int, runs: range) -> Array:
        """Indexed by row, run and site."""
        counts, use = np.repeat(self.mean[:, None], len(runs), axis=1), native.use(seed, "start")
        drawn = [
            self._rounding.drawn(use, 0.0, run) for run in (runs if self._rounding.is_random else runs[:1])
        ]
        counts[self._people] = np.stack(drawn, axis=1)
        return counts


def _add_to_largest(parts: np.ndarray, amount: int) -> None:
    """Make good the parts of a person that were lost or gained in all, where it matters least."""
    while amount:
        largest = parts.argmax()
        added = max(amount, -int(parts[largest]))
        parts[largest] += added
        amount -= added
