"""What a result says of its data, so that a reviewer can tell what went in.

A baseline's `describe` says what was selected from it. Here its record adds how it was made. Every
list that could grow with the number of files is cut short, and None stands for "not recorded".
"""

import json
from collections.abc import Iterable, Sequence
from typing import Literal, TypedDict, TypeVar

import lal
import numpy as np

from stochpe.diagnostics.inputs import TIME_SHIFT, TIME_SHIFTED
from stochpe.io.writing import digest
from stochpe.log import first_few
from stochpe.store.made_spectra import made_in
from stochpe.store.schema import InputRecord, Record
from stochpe.store.selection import BaselineData, Provenance, files_for

_T = TypeVar("_T")
#: Whether something holds for all of a baseline's data, or for a part of it.
Extent = Literal["all", "part"]

#: The ways in which data is not what the detectors recorded, and the end of the sentence that
#: says so. To mark an input, its format lists these codes in its details, under "alterations".
_ALTERATIONS = {
    "simulated": "is simulated",
    "redrawn-noise": "was replaced by simulated noise",
    "injection": "holds an injected signal",
    "time-shift": "is time-shifted",
    "possible-time-shift": "may be time-shifted",
}
#: The counts of segments that were left out, as a record has them.
SEGMENT_COUNTS = (
    "vetoed_segments",
    "nonstationary_segments",
    "rejected_segments",
    "empty_segments",
)
#: An input records its stationarity cut only if that differs from this.
_USUAL_STATIONARITY_CUT = 0.2
#: No more paths, or sets of settings, than this are listed.
_MOST_LISTED = 10
#: The settings of a simulation that the dates, the band and the baselines do not show.
_OF_A_SIMULATION = ("seed", "duty_cycle", "add_noise", "self_noise", "noise_curves", "injection")
#: The settings of an input that are given as its band and its cuts.
_OF_THE_CUTS = ("band", "notch", "veto")


class Inputs(TypedDict):
    """The inputs of one format and kind."""

    format: str
    kind: str
    segment_duration: float
    files: int
    segments: int
    paths: list[str]
    #: Each different set of settings that they were read or simulated with.
    settings: list[dict[str, object]]


class Cuts(TypedDict):
    """What was left out as the store was made, or before that by `fold`."""

    notch_files: list[str]
    #: Among all the store's bins.
    notched_bins: int | None
    veto_files: list[str]
    #: The thresholds at which stochpe itself cut segments.
    stationarity_cuts: list[float]
    #: How many were left out for each reason in `SEGMENT_COUNTS`.
    segments: dict[str, int | None]


class History(Provenance):
    """An entry of a result's `data`."""

    gps_span: list[float] | None
    utc_span: list[str] | None
    mean_gps: float | None
    #: With those from which `fold` or `simulate` made any of them.
    inputs: list[Inputs]
    cuts: Cuts
    alterations: dict[str, Extent]


class DataFields(TypedDict):
    """The keys that every result's JSON has about its data."""

    data: list[History]
    data_digest: str
    #: A sentence for each way in which the data is not what the detectors recorded.
    data_notices: list[str]


def data_fields(data: Sequence[BaselineData]) -> DataFields:
    """Describe each baseline's data, and give one digest of it all, in whatever order it came."""
    histories = [_history(baseline) for baseline in data]
    return {
        "data": histories,
        "data_digest": digest(sorted(history["digest"] for history in histories)),
        "data_notices": notices_of([baseline.record for baseline in data]),
    }


def _history(data: BaselineData) -> History:
    record = data.record
    gps_span = utc_span = mean_gps = None
    if record.dated and record.observed:
        starts, ends = np.transpose(record.observed)
        gps_span = [float(starts.min()), float(ends.max())]
        utc_span = [_utc(gps) for gps in gps_span]
        mean_gps = float(np.average((starts + ends) / 2, weights=ends - starts))
    return {
        **data.describe(),
        "gps_span": gps_span,
        "utc_span": utc_span,
        "mean_gps": mean_gps,
        "inputs": _grouped_inputs(record),
        "cuts": _cuts(record),
        "alterations": _alterations(record),
    }


def _utc(gps: float) -> str:
    """Return a time in the form of ISO 8601, to the second."""
    within_lal = min(round(gps), 2**31 - 1)
    return "{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*lal.GPSToUTC(within_lal))


# Inputs and cuts


def _grouped_inputs(record: Record) -> list[Inputs]:
    groups: dict[tuple[str, str, float], list[InputRecord]] = {}
    for source in record.sources:
        key = source["format"], source["kind"], source["segment_duration"]
        groups.setdefault(key, []).append(source)
    is_redrawn = _is_redrawn(record)
    inputs: list[Inputs] = []
    for (format_name, kind, duration), sources in groups.items():
        settings = filter(None, (_settings_of(source, is_redrawn) for source in sources))
        inputs.append(
            {
                "format": format_name,
                "kind": kind,
                "segment_duration": duration,
                "files": sum(source["files"] for source in sources),
                "segments": sum(source["segments"] for source in sources),
                "paths": _listed(source["path"] for source in sources),
                "settings": _distinct(settings)[:_MOST_LISTED],
            }
        )
    return inputs


def _settings_of(source: InputRecord, is_redrawn: bool) -> dict[str, object]:
    settings = {key: value for key, value in source["settings"].items() if key not in _OF_THE_CUTS}
    if source["format"] != "simulation":
        return settings
    details = source["details"]
    settings |= {key: details[key] for key in _OF_A_SIMULATION if details.get(key) is not None}
    if is_redrawn:  # the signal went with the old noise
        settings.pop("injection", None)
    return settings


def _cuts(record: Record) -> Cuts:
    sources = record.sources

    def files(option: str) -> list[str]:
        items = _distinct(item for source in sources for item in source["settings"].get(option, []))
        return files_for(record.pair, items)

    notch_files = files("notch")
    is_masked = any(source["details"].get("notched_by_pygwb") for source in sources)
    if is_masked:
        notch_files.append("pygwb's frequency mask")
    # Bins that were notched before the store was made have come to it as bins without data.
    before_folding = sources[len(record.inputs) :]
    notched_earlier = is_masked or any(source["settings"].get("notch") for source in before_folding)
    thresholds = [_stationarity_cut(source) for source in sources]
    return {
        "notch_files": _listed(notch_files),
        "notched_bins": None if notched_earlier else record.counts.get("notched_bins"),
        "veto_files": _listed(files("veto")),
        "stationarity_cuts": sorted(set(filter(None, thresholds))),
        "segments": {key: _segments_left_out(record, key) for key in SEGMENT_COUNTS},
    }


def _stationarity_cut(source: InputRecord) -> float | None:
    """Only frames that have each segment's own PSDs can be cut here. pygwb makes its own cut."""
    lacks_psds = any(text.startswith("no stationarity cut") for text in source["assumptions"])
    if source["format"] != "SID frames" or lacks_psds:
        return None
    return source["settings"].get("stationarity_cut", _USUAL_STATIONARITY_CUT)


def _segments_left_out(record: Record, key: str) -> int | None:
    """Add up one count over the store, and over each `fold` that went before it."""
    stages = [record.counts]
    for source in record.sources:
        if "made_from" in source["details"]:
            stages.append(source["details"].get("left_out", {}))
    if not all(key in counts for counts in stages):
        return None
    return sum(counts[key] for counts in stages)


def _distinct(items: Iterable[_T]) -> list[_T]:
    return list({json.dumps(item, sort_keys=True): item for item in items}.values())


def _listed(names: Iterable[str]) -> list[str]:
    """Return the first few different names, and then a line that counts the rest."""
    different = list(dict.fromkeys(names))
    if len(different) <= _MOST_LISTED:
        return different
    return [*different[:_MOST_LISTED], f"and {len(different) - _MOST_LISTED:,} more"]


# Data that is not what the detectors recorded


def notices_of(records: Sequence[Record]) -> list[str]:
    """Return a sentence for each way in which some baselines' data was altered."""
    by_record = [(record.baseline, _alterations(record)) for record in records]
    notices = []
    for code, predicate in _ALTERATIONS.items():
        altered = list(dict.fromkeys(name for name, extents in by_record if code in extents))
        if all(extents.get(code) == "all" for _, extents in by_record):
            notices.append(f"The data {predicate}.")
        elif altered:
            notices.append(f"Part of the data (in {first_few(altered, 3)}) {predicate}.")
    return notices + _of_made_spectra(records)


def _of_made_spectra(records: Sequence[Record]) -> list[str]:
    """Say what a file of `stochpe spectrum` is of, where it stands in for isotropic data."""
    notices = [
        f"What is called {record.baseline}'s isotropic data is a spectrum of "
        f"{' + '.join(made['baselines'])} for the sky {made['sky']}, with {made['polarisation']} "
        "polarisation, so the results are for those."
        for record in records
        for made in made_in(record)
        if not made["plain"]
    ]
    return _listed(notices)


def alterations_of(source: InputRecord) -> dict[str, Extent]:
    """Return what was done to an input, or to those from which it was made."""
    details = source["details"]
    is_simulated = source["format"] == "simulation"
    codes = list(details.get("alterations", []))
    if is_simulated:
        codes.append("simulated")
    if is_simulated and details.get("injection"):
        codes.append("injection")
    if TIME_SHIFTED in source["assumptions"]:
        codes.append("time-shift")
    own: dict[str, Extent] = dict.fromkeys(codes, "all")
    return _of_the_whole(details.get("made_from", [])) | own


def _of_the_whole(sources: Sequence[InputRecord]) -> dict[str, Extent]:
    each = [alterations_of(source) for source in sources]
    codes = dict.fromkeys(code for extents in each for code in extents)
    return {
        code: "all" if all(extents.get(code) == "all" for extents in each) else "part"
        for code in codes
    }


def _alterations(record: Record) -> dict[str, Extent]:
    extents = _of_the_whole(record.inputs)
    if _is_redrawn(record):
        extents.pop("injection", None)
    is_doubted = any(caveat.code == TIME_SHIFT.code for caveat in record.caveats)
    if is_doubted and "time-shift" not in extents:
        extents["possible-time-shift"] = "all"
    for note in record.injections:
        done = {"redrawn-noise": note["noise_seed"], "injection": note["model"]}
        for code, value in done.items():
            if value is not None and extents.get(code) != "all":
                extents[code] = "part" if note.get("partial") else "all"
    return extents


def _is_redrawn(record: Record) -> bool:
    """Say whether `inject` replaced all of the data with new noise."""
    return any(
        note["noise_seed"] is not None and not note.get("partial") for note in record.injections
    )
