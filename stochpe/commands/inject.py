"""`inject`: copying a store with a signal added, or with new noise."""

import secrets
import zlib
from typing import Annotated

import numpy as np

from stochpe.commands import end_of_checks, flags
from stochpe.diagnostics.models import caveats_of
from stochpe.diagnostics.register import warn
from stochpe.errors import StochpeError
from stochpe.io.settings import spelling_forgiven
from stochpe.models.model import Model, ModelLike, as_model, signals_of
from stochpe.options import Flag, Syntax
from stochpe.report.repeat import Call
from stochpe.response.injected import in_epoch, injectable
from stochpe.response.skies import describe_cut
from stochpe.searches.injection import (
    NoiseGenerator,
    draw_many_orders,
    signal_to_inject,
    with_signal,
)
from stochpe.store.mend_spectra import MendedSpectrum, mend_for_polarisations
from stochpe.store.read import Store, StoredBaseline, caveats_in, groups_of, unreadable_of
from stochpe.store.schema import Injection, Products, Record
from stochpe.store.selection import Epoch, select_data, years_of
from stochpe.store.write import write_store


@spelling_forgiven
def inject(
    store: flags.Store,
    out: flags.OutStore,
    *,
    model: Annotated[
        ModelLike | None, Flag("FILE", "The signal: a model file with no priors.", Syntax.FILE)
    ] = None,
    noise_seed: Annotated[int | None, Flag("N", "First replace the data with new noise.")] = None,
    seed: Annotated[
        int | None, Flag("N", "For a random sky that has none. [default: --noise-seed, or drawn]")
    ] = None,
    force: flags.Force = False,
) -> Store:
    """Write a copy of a store with a signal added, with its data replaced by new noise, or both.

    Parameters
    ----------
    store
        A store, or its path.
    out
        Where the copy goes.
    model
        The signal, with a number for every parameter. Its ℓmax may be anything up to the store's.
        In a store of full resolution, a point has no cut in ℓ unless the model sets `lmax`. A
        random sky is drawn from its own `seed`, if it has one.
    noise_seed
        If given, the data is first replaced by Gaussian noise with the store's own weights.
    seed
        For a random sky that has none. By default it is `noise_seed`, or else drawn and recorded.
    force
        Replace a store that is at `out`.

    Returns
    -------
    Store
        The store at `out`.
    """
    call = Call.of(inject, locals())
    if model is None and noise_seed is None:
        raise StochpeError("There is nothing to do. Give a model to inject, a noise seed, or both.")
    if noise_seed is not None and noise_seed < 0:
        raise StochpeError(f"The noise seed is {noise_seed}, but cannot be negative.")
    if seed is not None and seed < 0:
        raise StochpeError(f"The seed is {seed}, but cannot be negative.")
    signal = None if model is None else as_model(model)
    if signal:
        seed = noise_seed if seed is None else seed
        if seed is None and _lacks_a_seed(signal):
            seed = secrets.randbits(32)
            call = call.seeded(seed)
        signal = injectable(signal, seed)
    opened = Store(store)
    mended = {}
    if signal:
        signal = _for_store(signal, opened)
        for data in mend_for_polarisations(select_data(opened), signal):
            if isinstance(data, MendedSpectrum):
                mended[data.record.baseline] = data
    groups = {group.record.baseline: group for group in groups_of(opened)}

    def products(record: Record, bins: slice) -> Products:
        chunk = groups[record.baseline].read_all(bins)
        if noise_seed is not None:
            chunk = _with_new_noise(chunk, record, noise_seed)
        if signal is None:
            return chunk
        if record.baseline in mended:
            scaled = mended[record.baseline].scaled
            return scaled(with_signal(scaled(chunk), record, signal), -1)
        return with_signal(chunk, record, signal)

    records = [_noted(group, signal, noise_seed) for group in groups.values()]
    end_of_checks()
    write_store(out, records, products, unreadable_of([opened]), force, call.zarr_record())
    made = Store(out)
    warn(caveats_in(made))
    return made


def _lacks_a_seed(model: Model) -> bool:
    skies = [signal.random_sky for signal in signals_of(model)]
    return any(sky is not None and sky.seed is None for sky in skies)


def _with_new_noise(chunk: Products, record: Record, seed: int) -> Products:
    random = np.random.default_rng([seed, _identity(record), round(1e6 * chunk.frequency[0])])
    if record.full_resolution:
        return chunk._replace(sums=draw_many_orders(chunk.sums, random))
    return chunk._replace(sums=NoiseGenerator(chunk.sums).draw(random))


def _for_store(model: Model, store: Store) -> Model:
    """The store is one epoch, whose baselines all see one shot noise."""
    identities = [_identity(group.record) for group in groups_of(store)]
    epoch = zlib.crc32(repr(identities).encode())
    return in_epoch(model, epoch, lambda signal: years_of([Epoch(select_data(store))], signal)[0])


def _identity(record: Record) -> int:
    """Return a number that differs between baselines, and between stores of different times."""
    return zlib.crc32(repr((record.baseline, record.observed, record.fingerprints)).encode())


def _noted(group: StoredBaseline, model: Model | None, noise_seed: int | None) -> Record:
    """Return a baseline's record, with a note of what is injected."""
    record = group.record
    note: Injection = {"into": str(group.root), "noise_seed": noise_seed, "model": None}
    if model is not None:
        signal = signal_to_inject(model, record)
        note["model"] = signal.describe() | describe_cut(model, signal.lmax, record.full_resolution)
    earlier = record.injections if noise_seed is None else []
    caveats = list(dict.fromkeys(record.caveats + (caveats_of(model) if model else [])))
    return record.model_copy(update={"injections": [*earlier, note], "caveats": caveats})
