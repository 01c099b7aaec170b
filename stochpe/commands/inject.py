"""."""

import zlib

import numpy as np

from stochpe.diagnostics.models import caveats_of
from stochpe.diagnostics.register import warn
from stochpe.errors import StochpeError
from stochpe.io.text import PathLike
from stochpe.models.model import Model, ModelLike, as_model
from stochpe.response.injected import in_epoch, injectable
from stochpe.response.skies import describe_cut
from stochpe.searches.injection import Noise, _cut, draw_many_orders, with_signal
from stochpe.store.false_weight import Mended, for_polarisations
from stochpe.store.read import Store, StoredBaseline, caveats_in, groups_of, unreadable_of
from stochpe.store.schema import Injection, Products, Record
from stochpe.store.selection import Epoch, select_data, years_of
from stochpe.store.write import write_store


def inject(
    store: PathLike,
    out: PathLike,
    *,
    model: ModelLike | None = None,
    noise_seed: int | None = None,
    force: bool = False,
) -> Store:
    """Write a copy of a store with a signal added, with its data replaced by new noise, or both.

    Parameters
    ----------
    model
        The signal, with a number for every parameter. Its ℓmax may be anything up to the store's.
        In a store of full resolution, a point has no cut in ℓ unless the model sets `lmax`. A
        random sky is drawn from its own `seed`, or else from `noise_seed`, or else by chance.
    noise_seed
        If given, the data is first replaced by Gaussian noise with the store's own weights.
    """
    if model is None and noise_seed is None:
        raise StochpeError("There is nothing to do. Give a model to inject, a noise seed, or both.")
    if noise_seed is not None and noise_seed < 0:
        raise StochpeError(f"The noise seed is {noise_seed}, but cannot be negative.")
    signal = None if model is None else injectable(as_model(model), noise_seed)
    opened = Store(store)
    signal = signal and _for_store(signal, opened)
    data = for_polarisations(select_data(opened), signal) if signal else []
    mended = {one.record.baseline: one for one in data if isinstance(one, Mended)}
    groups = {group.record.baseline: group for group in groups_of(opened)}

    def products(record: Record, bins: slice) -> Products:
        chunk = groups[record.baseline].read_all(bins)
        if noise_seed is not None:
            key = [noise_seed, _identity(record), round(1e6 * chunk.frequency[0])]
            random = np.random.default_rng(key)
            if record.full_resolution:
                chunk = chunk._replace(sums=draw_many_orders(chunk.sums, random))
            else:
                chunk = chunk._replace(sums=Noise(chunk.sums).draw(random))
        if signal and (own := mended.get(record.baseline)):
            return own.scaled(with_signal(own.scaled(chunk), record, signal), -1)
        return chunk if signal is None else with_signal(chunk, record, signal)

    records = [_noted(group, signal, noise_seed) for group in groups.values()]
    write_store(out, records, products, unreadable_of([opened]), force)
    warn(caveats_in(made := Store(out)))
    return made


def _for_store(model: Model, store: Store) -> Model:
    """The store is one epoch, whose baselines all see one shot noise."""
    epoch = zlib.crc32(repr([_identity(group.record) for group in groups_of(store)]).encode())
    return in_epoch(model, epoch, lambda signal: years_of([Epoch(select_data(store))], signal)[0])


def _identity(record: Record) -> int:
    """Return a number that differs between baselines, and between stores of different times."""
    return zlib.crc32(repr((record.baseline, record.observed, record.fingerprints)).encode())


def _noted(group: StoredBaseline, model: Model | None, noise_seed: int | None) -> Record:
    record = group.record
    note: Injection = {"into": str(group.root), "noise_seed": noise_seed, "model": None}
    if model is not None:
        signal = _cut(model, record)
        note["model"] = signal.describe() | describe_cut(model, signal.lmax, record.full_resolution)
    earlier = record.injections if noise_seed is None else []
    caveats = list(dict.fromkeys(record.caveats + (caveats_of(model) if model else [])))
    return record.model_copy(update={"injections": [*earlier, note], "caveats": caveats})
