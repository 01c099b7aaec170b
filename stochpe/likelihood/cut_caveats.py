"""Warnings that the store's ℓmax cuts a sky, with an ℓmax that would do."""

from bisect import bisect_left

import numpy as np

from stochpe.caveats import Caveat
from stochpe.likelihood.cut import Loss, SkyCut
from stochpe.likelihood.filters import Filters
from stochpe.limits import MAX_LMAX
from stochpe.models.model import fixed_values, signals_of
from stochpe.models.signal import Signal, Values
from stochpe.physics.harmonics import mode_count, modes
from stochpe.physics.overlap import plane_wave_terms
from stochpe.physics.templates import inner
from stochpe.store.selection import settle_lmax

#: A loss of SNR, or an error in the amplitude, above the first is worth a warning. An ℓmax that is
#: suggested keeps both below the second.
WORTH_SAYING, _WOULD_DO = 0.03, 0.025
_SUGGESTED = (2, 4, 6, 8, 12, 16, 24, 32, 48, MAX_LMAX)
#: A point's own power needs W_k up to k = 8, which a store has from this ℓmax.
_LEAST_FOR_PRECISION = 4


def about_cut(filters: Filters, values: Values) -> list[Caveat]:
    """Warn of each sky that the store, and not the model's own choice, cuts at a cost."""
    model = filters.model
    if model.lmax is not None:
        return []
    lmax = settle_lmax([output.data for output in filters.outputs], None)
    values = {**fixed_values(model), **values}
    found = []
    for signal, seen in zip(signals_of(model), filters.responses, strict=True):
        if lmax < signal.highest_ell(lmax + 1):
            if signal.random_sky:
                found += about_random_cut(signal, filters, values, lmax)
            elif seen.degree == lmax:
                found += _about_sky(SkyCut(signal, model, values, filters, lmax))
    return found


def about_random_cut(signal: Signal, filters: Filters, values: Values, lmax: int) -> list[Caveat]:
    """A random sky's mean SNR² at each ℓ is C_ℓ Σ w s² |γ_ℓm|², whatever the hours of the data."""
    if not (signal.random_sky and signal.random_sky.goes_on):
        return []
    shape, seen = signal.shape(filters.frequencies, values), np.zeros(mode_count(MAX_LMAX))
    for output in filters.outputs:
        bessel, kernel = plane_wave_terms(
            output.data.record.pair, output.sample.frequency, MAX_LMAX, signal.polarisation.kind
        )
        weighed = bessel.T * output.by_sample(filters.at_bins_of(shape, output)) @ bessel
        seen += inner(kernel.T, (weighed @ kernel).T)
    up_to = np.cumsum(
        np.bincount(modes(MAX_LMAX)[0], seen) * signal.angular_power(MAX_LMAX, values)
    )
    if not up_to[-1] - up_to[lmax] > 2 * WORTH_SAYING * up_to[-1]:
        return []
    enough = int(np.argmax(up_to > (1 - 2 * _WOULD_DO) * up_to[-1]))
    text = (
        f"The store's lmax of {lmax} cuts {signal.sky_name}: {1 - up_to[lmax] / up_to[-1]:.0%} of "
        "its mean SNR^2 lies above. A loud sky leaks from there, and raises the C_l that are "
        f"found. An lmax of {enough} would do. To mean the cut sky, set lmax in the model."
    )
    return [Caveat("sky-cut", text)]


def _about_sky(cut: SkyCut) -> list[Caveat]:
    loss = cut.loss(cut.lmax) if cut.goes_higher else Loss(1.0, 1.0)
    if not (loss.size > WORTH_SAYING or cut.lmax == 0):
        return []
    sky = cut.signal.sky_name
    cause = (
        f"The data has lmax 0, at which every sky is isotropic, so {sky} has no effect."
        if cut.lmax == 0
        else f"The store's lmax of {cut.lmax} cuts {sky}."
    )
    own = cut.signal.spectrum.parameters
    spectrum = ", ".join(f"{key} = {cut.values[cut.signal.full_name(key)]:.3g}" for key in own)
    size = (
        f" A signal from the whole of it keeps {loss.snr_kept:.0%} of its SNR, a loss of "
        f"{1 - loss.snr_kept:.0%}, and its amplitude comes out about {loss.amplitude:.2f} times "
        f"the true one{f' (at {spectrum})' * bool(own)}."
        + " At so low an lmax these sizes are rough."
        * (cut.lmax < _LEAST_FOR_PRECISION)
    ) * cut.goes_higher
    return [Caveat("sky-cut", f"{cause}{size} {_remedy(cut)}")]


def _remedy(cut: SkyCut) -> str:
    data = "folded or unfolded data " * (not any(one.covered.size for one in cut.baselines))
    accept = "To mean the cut sky, set lmax in the model"
    accept += ", though that cuts its point too." if cut.beside_point else "."
    exact = f"Precompute {data}with --full-resolution, and a point has no cut. " * cut.is_point
    if not cut.goes_higher:
        return f"{exact or f'Precompute {data}with a higher --lmax. '}{accept}"

    def would_do(lmax: int) -> bool:
        return cut.loss(lmax).size < (_WOULD_DO if lmax < MAX_LMAX else WORTH_SAYING)

    higher = [lmax for lmax in _SUGGESTED if lmax > cut.lmax]
    if enough := higher[bisect_left(higher, True, key=would_do) :]:
        lmax = min(enough[0], cut.top)
        if cut.full_resolution and not cut.beside_point:
            return f"Set lmax = {lmax} in the model, which would do: the store has full resolution."
        start = f"{exact}Or precompute " if exact else f"Precompute {data}"
        return f"{start}with --lmax {lmax}, which would do. {accept}"
    return (
        f"{exact}No lmax would do: --lmax {MAX_LMAX}, the highest, keeps "
        f"{cut.loss(MAX_LMAX).snr_kept:.0%}. {'Use that with a narrower --band. ' * (not exact)}"
        f"{accept}"
    )
