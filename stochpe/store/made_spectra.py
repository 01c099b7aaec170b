"""Stores that `precompute` read back from the files of `stochpe spectrum`.

Such a store holds a spectrum as one baseline's isotropic data, whichever sky and baselines it was
of. That is exact for a fit of its shape, and for nothing else. Its input says what it is.
"""

from typing import TypedDict

from stochpe.errors import StochpeError
from stochpe.io.omega_file import About
from stochpe.io.writing import digest
from stochpe.models.model import Model, signals_of
from stochpe.store.schema import Record

#: The key in an input's `details`.
MADE = "made_by_spectrum"


class Made(TypedDict):
    """What a store keeps of a file's `About`."""

    sky: str
    polarisation: str
    lmax: str
    baselines: list[str]
    data_digest: str
    sources: list[str]
    #: Whether it is the isotropic tensor spectrum of the very baseline that it is held as.
    plain: bool


def as_details(about: About, held_as: str) -> Made:
    """`held_as` names the baseline under which the store has it."""
    return {
        "sky": about.sky,
        "polarisation": about.polarisation,
        "lmax": about.lmax,
        "baselines": list(about.baselines),
        "data_digest": about.data_digest,
        "sources": list(about.sources),
        "plain": about.is_isotropic and list(about.baselines) == [held_as],
    }


def made_in(record: Record) -> list[Made]:
    """Return what is known of each such file among a baseline's inputs."""
    return [origin["details"][MADE] for origin in record.origins if MADE in origin["details"]]


def baselines_in(record: Record) -> set[str]:
    """Return the baselines whose data a record really holds."""
    made = made_in(record)
    names = {name for spectrum in made for name in spectrum["baselines"]}
    return names if made and len(made) == len(record.origins) else names | {record.baseline}


def sources_in(record: Record) -> set[str]:
    """Return marks which two records share only if they hold the same stretch of data."""
    marks = {mark for spectrum in made_in(record) for mark in spectrum["sources"]}
    if record.observed or record.fingerprints:
        marks.add(digest([record.baseline, record.observed, record.fingerprints]))
    return marks


def require_shape_fit(record: Record, label: str, model: Model) -> None:
    """Refuse a model that needs a baseline's own overlap or calibration, where it has none."""
    signals = signals_of(model)
    is_tensor = all(signal.polarisation.modes == ("tensor",) for signal in signals)
    is_magnetic = any(signal.magnetic for signal in signals)
    for spectrum in made_in(record):
        names = ", ".join(spectrum["baselines"])
        if not spectrum["plain"] and (is_magnetic or not is_tensor):
            raise StochpeError(
                f"{label} was read from a file of stochpe spectrum (sky: {spectrum['sky']}; "
                f"polarisation: {spectrum['polarisation']}; baselines: {names}), in which the "
                "overlap is used up. Only its shape can be fitted, with a model that is isotropic "
                "and tensor, whatever the file's own sky and polarisation, and has no magnetic "
                "noise. For any other, use the stores that it came from."
            )
        if len(spectrum["baselines"]) > 1 and any(model.calibration.values()):
            raise StochpeError(
                f"{label} is a spectrum that adds up {names}, so they cannot each have a "
                "calibration error. Precompute the files of the single baselines instead, such as "
                f"omega-{spectrum['baselines'][0]}.csv."
            )
