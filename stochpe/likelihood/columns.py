"""The coefficients of a model's random skies. Those of one spectrum and polarisation are shared."""

from typing import NamedTuple

import numpy as np

from stochpe.arrays import Floats, Ints
from stochpe.models.model import Model, fixed_values, signals_of
from stochpe.models.signal import Values
from stochpe.physics.harmonics import mode_count, modes


class Block(NamedTuple):
    """The real harmonics of one parity that have one spectrum and polarisation."""

    #: The first component that has those, counted among the random ones.
    spectrum: int
    harmonics: Ints
    #: Its place among the columns of its parity.
    place: slice


class Parity(NamedTuple):
    odd: bool
    blocks: list[Block]
    #: Its place among all the columns.
    place: slice


class Columns:
    def __init__(self, model: Model, lmax: int) -> None:
        every, fixed = signals_of(model), fixed_values(model)
        #: The components that are random, and their places in the model.
        self.numbers = tuple(n for n, signal in enumerate(every) if signal.random_sky)
        self.signals = [every[n] for n in self.numbers]
        self.lmax = max(signal.highest_ell(lmax) for signal in self.signals)
        ell, _ = modes(self.lmax)
        keys = [
            (signal.spectrum_key(fixed), signal.polarisation.key(fixed)) for signal in self.signals
        ]
        first = np.array([keys.index(key) for key in keys])
        plain = dict.fromkeys((n for one in self.signals for n in one.sky_parameter_names), 0.0)
        has_power = np.array([one.angular_power(self.lmax, plain)[ell] > 0 for one in self.signals])
        has_power[0, 0] |= not has_power.any()  # a column of no variance stands in for none

        self.parities: list[Parity] = []
        end = 0
        for odd in (False, True):
            blocks, size = [], 0
            for spectrum in np.unique(first).tolist():
                own = np.flatnonzero(has_power[first == spectrum].any(axis=0) & (ell % 2 == odd))
                if own.size:
                    blocks.append(Block(spectrum, own, slice(size, size := size + own.size)))
            if blocks:
                self.parities.append(Parity(odd, blocks, slice(end, end := end + size)))
        blocks = [block for parity in self.parities for block in parity.blocks]
        #: Each column's harmonic, and whether each component has a part in it.
        self.harmonics = np.concatenate([one.harmonics for one in blocks])
        self._ell = ell[self.harmonics]
        self._own = first[:, np.newaxis] == [one.spectrum for one in blocks for _ in one.harmonics]
        self.is_shot_noise = np.array([signal.is_shot_noise for signal in self.signals])

    def variances(self, values: Values) -> Floats:
        """Return each component's, as (component, column)."""
        amplitudes = np.array([[values[one.amplitude_name]] for one in self.signals])
        power = np.array([one.angular_power(self.lmax, values) for one in self.signals])
        return np.asarray(amplitudes**2 * (power[:, self._ell] * self._own))

    def as_sky(self, by_column: Floats, lmax: int) -> Floats:
        """Add the columns, which run along the first axis, into a sky up to any higher ℓmax."""
        sky = np.zeros((mode_count(lmax), *by_column.shape[1:]))
        np.add.at(sky, self.harmonics, by_column)
        return sky
