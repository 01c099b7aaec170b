"""ln L for a model that is a sum of a few fixed responses, or *templates*, each with a spectrum.

The templates are matched against the data once. What is left is a sum over bins,

    Σ_f (2 Ω·x − Ω·FΩ) = |y|² − |RΩ − y|²,      with F = RᵀR and x = Rᵀy

In each sub-band, L takes Ω from the knots to the bins. A QR factorisation of [RL | y] then leaves a
small triangle with the same sum of squares, so a sample's cost does not depend on the bins.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochpe.arrays import Floats
from stochpe.likelihood.compression import (
    ROUNDING,
    Accuracy,
    Choice,
    Compression,
    Partition,
    Subband,
)
from stochpe.likelihood.filters import FilterOutput, Filters, matched_filter
from stochpe.likelihood.terms import LOUD, Parabola, Term
from stochpe.models.components import Frequencies, Latest, ShapeOf, Signal, Values
from stochpe.models.model import fixed_values, free_names, signals_of
from stochpe.response.skies import TemplateSum

#: Directions with less than this part of the largest eigenvalue hold only rounding error.
_NULL = 1e-14
#: OpenBLAS takes a dot product up to this length on one thread.
_UNTHREADED = 10_000
_BINS_AT_ONCE = 2048


def template_sums(filters: Filters) -> list[TemplateSum] | None:
    """Return each component as a sum of fixed responses, if every one is such a sum."""
    free = set(free_names(filters.model))
    sums = []
    for signal, response in zip(signals_of(filters.model), filters.responses, strict=True):
        template_sum = response.as_templates(signal, free)
        if template_sum is None:
            return None
        sums.append(template_sum)
    return sums


class FixedSkies:
    """A sample costs O(knots), at any ℓmax."""

    def __init__(self, filters: Filters, sums: Sequence[TemplateSum]) -> None:
        self._components = list(zip(signals_of(filters.model), sums, strict=True))
        #: Each template's ε, and the parameters on which the templates' spectra depend.
        self._amplitude_names = []
        self._shape_names = []
        for signal, (templates, coefficients) in self._components:
            self._amplitude_names += [signal.amplitude_name] * len(templates)
            self._shape_names += signal.spectrum_parameter_names
            if coefficients:
                self._shape_names += signal.sky_parameter_names
        self._choices: Latest[list[Choice]] = Latest(self._shape_names)

        bins = filters.frequencies.hertz
        self._squares = []
        self.terms = []
        for calibration, outputs in filters.by_calibration():
            matched = [self._match_templates(filters, output) for output in outputs]
            squares = _SumOfSquares(bins, matched)
            self._squares.append(squares)
            self.terms.append(Term(calibration, squares.offset))

        weight = np.sum([squares.weight for squares in self._squares], axis=0)
        accuracy = Accuracy(bins, weight, ROUNDING, filters.model.reference_frequency)
        subbands = Subband.across(bins, delay=0.0, tolerance=ROUNDING)
        self._compression = Compression(subbands, accuracy, bins_are_cheap=True)
        self.compressions = [self._compression]

    def parabolas(self, values: Values) -> list[Parabola]:
        choices = self.choose(values)
        amplitudes = np.array([values[name] for name in self._amplitude_names])
        return [squares.parabola(choices, amplitudes) for squares in self._squares]

    def choose(self, values: Values) -> list[Choice]:
        return self._choices.of(self._choose, values)

    def _choose(self, values: Values) -> list[Choice]:
        spectra = partial(self._spectra, Signal.shape, values)
        audited = partial(self._spectra, Signal.audited_shape, values)
        return self._compression.choose(spectra, self._choices.key, audited)

    def _spectra(self, shape_of: ShapeOf, values: Values, at: Frequencies) -> Floats:
        """Return each template's Ω for an ε of 1, as (template, frequency)."""
        rows = []
        for signal, (_, coefficients) in self._components:
            shape = shape_of(signal, at, values)[np.newaxis]
            rows.append(coefficients(at, values) * shape if coefficients else shape)
        return rows[0] if len(rows) == 1 else np.concatenate(rows)

    def _match_templates(self, filters: Filters, output: FilterOutput) -> FilterOutput:
        if not any(filters.sampled):  # the components are their own templates
            return output
        templates = [template for _, (own, _) in self._components for template in own]
        model = filters.model
        matched = matched_filter(output.data, templates, fixed_values(model), model.hubble_constant)
        assert matched, "it has data"
        return matched


class _Compressed(NamedTuple):
    """R and y for a partition. R's columns run over the knots, and within each the templates."""

    root: sparse.csr_array
    data: Floats
    #: Each sub-band's.
    rows: list[slice]


class _SumOfSquares:
    """One term's R and y, for the baselines that it adds up."""

    def __init__(self, bins: Floats, outputs: Sequence[FilterOutput]) -> None:
        count = outputs[0].x.shape[1]
        x = np.zeros((bins.size, count))
        fisher = np.zeros((bins.size, count, count))
        for output in outputs:
            rows = np.searchsorted(bins, output.frequency)
            x[rows] += output.x
            fisher[rows] += output.fisher
        self._bins = bins
        self._root, self._data = _whiten(x, fisher)
        self._compressed: dict[Partition, _Compressed] = {}
        #: |y|², and F's diagonal as (template, bin).
        self.offset = float(np.sum(self._data**2))
        self.weight = abs(np.einsum("faa->af", fisher))

    def parabola(self, choices: Sequence[Choice], amplitudes: Floats) -> Parabola:
        if len(choices) == 1:
            signal, data = self._rows(choices[0], amplitudes)
        else:
            pieces = [self._rows(choice, amplitudes) for choice in choices]
            signal = np.concatenate([signal for signal, _ in pieces])
            data = np.concatenate([data for _, data in pieces])
        a = _dot(signal, data)
        b = _dot(signal, signal)
        if self.offset < LOUD or not 0 < b < np.inf:
            return Parabola(a, b)
        residual = a / b * signal - data
        return Parabola(a, b, misfit=-_dot(residual, residual))

    def _rows(self, choice: Choice, amplitudes: Floats) -> tuple[Floats, Floats]:
        """Return RΩ and y, with zeros for the sub-bands that a choice does not serve."""
        partition = choice.partition
        if partition not in self._compressed:
            self._compressed[partition] = self._compress(partition)
        root, data, rows = self._compressed[partition]
        signal = root @ (choice.spectra.T * amplitudes).ravel()
        if not choice.failed:
            return signal, data
        data = data.copy()
        for number in choice.failed:
            signal[rows[number]] = data[rows[number]] = 0
        return signal, data

    def _compress(self, partition: Partition) -> _Compressed:
        blocks = [self._compress_subband(subband) for subband in partition.subbands]
        root = sparse.csr_array(sparse.block_diag([root for root, _ in blocks]))
        data = [data for _, data in blocks]
        ends = np.cumsum([part.size for part in data]).tolist()
        return _Compressed(root, np.concatenate(data), list(map(slice, [0, *ends], ends)))

    def _compress_subband(self, subband: Subband) -> tuple[sparse.sparray, Floats]:
        first = np.searchsorted(self._bins, subband.bins[0])
        root = self._root[first : first + subband.bins.size]
        data = self._data[first : first + subband.bins.size]
        if subband.is_exact:
            diagonal = np.arange(len(root) + 1)
            return sparse.bsr_array((root, diagonal[:-1], diagonal)), data.ravel()

        columns = subband.knots.size * root.shape[2]
        triangle = np.empty((0, columns + 1))
        for start in range(0, len(root), _BINS_AT_ONCE):
            block = slice(start, start + _BINS_AT_ONCE)
            lagrange = subband.lagrange(subband.bins[block])
            design = np.einsum("fia,kf->fika", root[block], lagrange).reshape(-1, columns)
            rows = np.column_stack([design, data[block].ravel()])
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), "r"))
        return sparse.coo_array(triangle[:, :-1]), triangle[:, -1]


def _whiten(x: Floats, fisher: Floats) -> tuple[Floats, Floats]:
    """Return R and y, for which F = RᵀR and x = Rᵀy in each bin.

    Parameters
    ----------
    x : (n_bin, n_template) array
    fisher : (n_bin, n_template, n_template) array

    Returns
    -------
    (n_bin, n_row, n_template) and (n_bin, n_row) arrays
    """
    # The templates may be of very different sizes, so each is taken in units of its own.
    size = np.sqrt(abs(np.einsum("faa->fa", fisher)))
    size[size == 0] = 1
    correlation = fisher / size[:, np.newaxis] / size[..., np.newaxis]
    eigenvalues, vectors = np.linalg.eigh(correlation)
    is_measured = (eigenvalues > _NULL * eigenvalues[:, -1:]) & (eigenvalues > 0)
    scale = np.sqrt(np.where(is_measured, eigenvalues, 0.0))
    along = np.einsum("fai,fa->fi", vectors, x / size)
    data = np.divide(along, scale, out=np.zeros_like(along), where=is_measured)
    return np.einsum("fi,fai,fa->fia", scale, vectors, size, order="C"), data


def _dot(first: Floats, second: Floats) -> float:
    if first.size <= _UNTHREADED:
        return float(first.dot(second))
    # BLAS's threads would cost more than they save here, and would change the last bits.
    return float(np.einsum("i,i->", first, second))
