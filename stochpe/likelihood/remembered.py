"""Costly sums that depend on a few parameters, and so need not be redone for every sample."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from stochpe.arrays import Floats
from stochpe.models.signal import Values

_T = TypeVar("_T")
#: These nodes follow exp(yx), for x from −1 to 1 and y up to `_GROWTH`, to 1e-13 of its value.
_NODES, _GROWTH = chebyshev.chebpts1(20), 3.0
_WEIGHTS = (-1.0) ** np.arange(_NODES.size) * np.sqrt(1 - _NODES**2)
#: The numbers that one table may hold, and the fewest cells with which it is of use.
_MOST_NUMBERS, _FEWEST_CELLS = 2**25, 36


class Latest(Generic[_T]):
    """The last result of a function of the named values, which is kept until they change."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._last: tuple[list[float], _T] | None = None

    def of(self, function: Callable[[Values], _T], values: Values) -> _T:
        key, last = [values[name] for name in self._names], self._last
        if not (last and last[0] == key):
            self._last = last = key, function(values)
        return last[1]


class IndexTable:
    """Sums over frequency of (f/f_ref)^α or its square, as polynomials in α.

    Each cell of α is filled when it is first needed. Every bin's term is followed to rounding.
    """

    def __init__(
        self, function: Callable[[Values], list[Floats]], name: str, ratios: Floats
    ) -> None:
        """`ratios` holds f/f_ref at the ends of the band."""
        self._function, self._name = function, name
        self._width = _GROWTH / max(float(abs(np.log(ratios)).max()), 1.0)
        self._cells: dict[float, list[Floats]] = {}

    @staticmethod
    def can_hold(numbers: int) -> bool:
        return numbers * _NODES.size * _FEWEST_CELLS <= _MOST_NUMBERS

    def prepare(self, values: Values, ends: Floats) -> None:
        """Fill the cells between these values of α, unless they are too many to keep."""
        first, last = np.floor(ends / self._width)
        if last - first < _FEWEST_CELLS:
            for cell in np.arange(first, last + 1):
                self({**values, self._name: (cell + 0.5) * self._width})

    def __call__(self, values: Values) -> list[Floats]:
        cell, place = divmod(values[self._name] / self._width, 1.0)
        # The cell that was used last is the last to be dropped.
        self._cells[cell] = arrays = self._cells.pop(cell, None) or self._fill(cell, values)
        if len(self._cells) * sum(one.size for one in arrays) > _MOST_NUMBERS:
            del self._cells[next(iter(self._cells))]
        gaps = 2 * place - 1 - _NODES
        shares = _WEIGHTS / np.where(gaps == 0, 1e-200, gaps)
        shares /= shares.sum()
        return [(shares @ one.reshape(len(one), -1)).reshape(one.shape[1:]) for one in arrays]

    def _fill(self, cell: float, values: Values) -> list[Floats]:
        indices = self._width * (cell + (_NODES + 1) / 2)
        found = [self._function({**values, self._name: index}) for index in indices]
        return [np.array(one) for one in zip(*found, strict=True)]
