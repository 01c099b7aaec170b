"""What a result was made from, in words: for a title, a caption and a page's section on the data.

Each takes a summary that has the keys of `store.provenance.data_fields`. None of them grows with
the number of stores.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from stochpe.display import Text, duration_text, joined, plain
from stochpe.io.kept import known_as
from stochpe.log import count, first_few
from stochpe.report.prose import components_text, hubble_text
from stochpe.report.tables import Summary, Table

#: One baseline's entries in a summary's `data`: one for each store.
Entries = Sequence[Summary]

_UNKNOWN = "not recorded"
#: Beyond so many entries, each baseline's stores are taken together.
_MOST_APART = 6
_MOST_NAMED = 12
#: A table has so many columns of data. A longer text that they all share is written once.
_COLUMNS = 3
_LONGEST_REPEATED = 26
_LEFT_OUT = {
    "nonstationary_segments": "not stationary",
    "rejected_segments": "rejected by pygwb's own cuts",
    "empty_segments": "empty or unreadable",
}
_KINDS = {"unfolded": "segment", "folded": "sidereal bin"}


def data_name(summary: Summary) -> str:
    """Return what a title calls the data."""
    stores = [Path(path) for path in _each(summary["data"], "store")]
    if len(stores) <= 2 or any(map(_is_renamed, stores)):
        return " and ".join(map(_store_name, stores))
    return count(len(stores), "store")


def _is_renamed(store: Path) -> bool:
    return known_as(store).name != store.name


def _store_name(store: Path) -> str:
    """In a rerun, a calibration table still knows a store by its first name."""
    if _is_renamed(store):
        return f"{store.name} (first called {known_as(store).name})"
    return store.name


def data_setting(summary: Summary) -> str:
    """Return the sentence that a caption needs of the data."""
    data = summary["data"]
    by_baseline = _by_baseline(data)
    live_times = {name: _live_time(entries) for name, entries in by_baseline.items()}
    baselines = [
        name if live_time == _UNKNOWN else f"{name} ({live_time})"
        for name, live_time in live_times.items()
    ]
    parts = [f"{first_few(baselines, _MOST_NAMED)} in {data_name(summary)}"]
    if span := _span(data, "utc_span"):
        days = dict.fromkeys(time[:10] for time in span)
        parts.append(" to ".join(days))
    parts.append(_band(data))
    if any(entry["notch_files_here"] or entry["cuts"]["notch_files"] for entry in data):
        parts[-1] += " less notches"
    return f"Data: {'; '.join(parts)}; digest {summary['data_digest']}."


def data_section(summary: Summary) -> list[Text | Table]:
    """Return all that a page says of the data."""
    data = summary["data"]
    if len(data) <= _MOST_APART:
        columns = [(entry["baseline"], [entry]) for entry in data]
    else:
        columns = list(_by_baseline(data).items())
    about_digest = "The digest stands for the stored numbers and the bins that were used."
    parts: list[Text | Table] = [joined([data_setting(summary), about_digest])]
    for first in range(0, len(columns), _COLUMNS):
        parts.append(_table(columns[first : first + _COLUMNS]))
    return parts


def _table(columns: Sequence[tuple[str, Entries]]) -> Table:
    rows: list[list[Text]] = []
    for title, describe in _ROWS.items():
        cells = [describe(entries) for _, entries in columns]
        is_common = len(cells) > 1 and len(set(cells)) == 1
        if is_common and len(plain(cells[0])) > _LONGEST_REPEATED:
            rows.append([title, ("Each: ", cells[0])])
        elif any(cells):
            rows.append([title, *cells])
    return Table(["", *(name for name, _ in columns)], rows)


# The cells


def _stores(entries: Entries) -> str:
    return first_few(_each(entries, "store"), 3)


def _inputs(entries: Entries) -> str:
    groups: dict[tuple[str, str, float], list[Summary]] = {}
    for inputs in _inputs_of(entries):
        key = inputs["format"], inputs["kind"], inputs["segment_duration"]
        groups.setdefault(key, []).append(inputs)
    phrases = []
    for (format_name, kind, duration), alike in groups.items():
        phrase = format_name
        if files := sum(inputs["files"] for inputs in alike):
            phrase += f", {count(files, 'file')}"
            if len(alike) > 1:
                phrase += " (counted in each store)"
        if kind in _KINDS:
            rows = sum(inputs["segments"] for inputs in alike)
            phrase += f", {count(rows, _KINDS[kind])} of {duration:.5g} s"
        paths = _names((path for inputs in alike for path in inputs["paths"]), "\n")
        phrases.append(phrase if paths == "a simulation" else f"{phrase}:\n{paths}")
    return "\n".join(phrases) or _UNKNOWN


def _settings(entries: Entries) -> str:
    phrases = []
    for settings in _settings_of(entries):
        stated = {key: value for key, value in settings.items() if key != "injection"}
        if "noise_curves" in stated:
            curves = stated["noise_curves"].items()
            stated["noise_curves"] = ", ".join(f"{name} {curve['file']}" for name, curve in curves)
        phrases.append("; ".join(f"{key} = {value}" for key, value in stated.items()))
    return first_few(list(dict.fromkeys(phrases)), 2, "other sets")


def _injections(entries: Entries) -> Text:
    notes = [note for entry in entries for note in entry["injections"]]
    models = [settings.get("injection") for settings in _settings_of(entries)]
    models += [note["model"] for note in notes]
    texts = dict.fromkeys(_injected(model) for model in models if model)
    return _first_lines(list(texts))


def _injected(model: Summary) -> Text:
    units = f", at {model['reference_frequency']:g} Hz and for ", hubble_text(model)
    return components_text(model, {}), units


def _noise_seeds(entries: Entries) -> str:
    seeds = [note["noise_seed"] for entry in entries for note in entry["injections"]]
    return _names(f"from seed {seed}" for seed in seeds if seed is not None)


def _utc(entries: Entries) -> str:
    span = _span(entries, "utc_span")
    return " to\n".join(span).replace("T", " ") if span else _UNKNOWN


def _gps(entries: Entries) -> str:
    span = _span(entries, "gps_span")
    return "{:.0f} to {:.0f}".format(*span) if span else _UNKNOWN


def _live_time(entries: Entries) -> str:
    """Stores of other bands may hold the same time, so they add up only where their bands meet."""
    if any(entry["live_time"] is None for entry in entries):
        return _UNKNOWN
    edges = {edge for entry in entries for edge in entry["band"]}
    seconds = [
        sum(entry["live_time"] for entry in entries if entry["band"][0] <= edge <= entry["band"][1])
        for edge in edges
    ]
    least, most = duration_text(min(seconds)), duration_text(max(seconds))
    return most if least == most else f"{least} to {most}, by frequency"


def _band(entries: Entries) -> str:
    low, high = _span(entries, "band")
    return f"{low:.9g} to {high:.9g} Hz"


def _bins(entries: Entries) -> str:
    used = [entry["bins_used"] for entry in entries]
    return f"{_range(used)} of {_range([_bins_in_band(entry) for entry in entries])}"


def _bins_in_band(entry: Summary) -> int:
    low, high = entry["band"]
    return round((high - low) / entry["frequency_resolution"]) + 1


def _bin_width(entries: Entries) -> str:
    return _names(f"{entry['frequency_resolution']:.9g} Hz" for entry in entries)


def _bins_without_data(entries: Entries) -> str:
    """They are those that were notched as the store was made, and those that the inputs lack."""
    return _range([entry["bins_without_data"] for entry in entries])


def _notches_in_store(entries: Entries) -> str:
    files = _names(file for entry in entries for file in entry["cuts"]["notch_files"])
    if not files:
        return "none"
    return _notches([entry["cuts"]["notched_bins"] for entry in entries], files)


def _notches_here(entries: Entries) -> str:
    files = _names(file for entry in entries for file in entry["notch_files_here"])
    if not files:
        return "none"
    notched = [entry["bins_notched_here"] for entry in entries]
    with_data = [
        _bins_in_band(entry) - entry["bins_without_data"] - entry["bins_used"] for entry in entries
    ]
    already_empty = "" if with_data == notched else f"; {_range(with_data)} of them had data"
    return _notches(notched, files) + already_empty


def _notches(counts: Sequence[int | None], files: str) -> str:
    known = [number for number in counts if number is not None]
    if len(known) < len(counts):
        return f"by {files}; the count of bins is {_UNKNOWN}"
    return f"{_range(known)} {'bin' if set(known) == {1} else 'bins'}, by {files}"


def _vetoes(entries: Entries) -> str:
    files = _names(file for entry in entries for file in entry["cuts"]["veto_files"])
    if not files:
        return "none"
    vetoed = _segments(entries, "vetoed_segments")
    if vetoed is None:
        return f"by {files}; the count of segments is {_UNKNOWN}"
    return f"{count(vetoed, 'segment')}, by {files}"


def _stationarity_cut(entries: Entries) -> str:
    cuts = _names(f"{cut:g}" for entry in entries for cut in entry["cuts"]["stationarity_cuts"])
    return f"at a change of {cuts} in sigma" if cuts else "none made by stochpe"


def _left_out(entries: Entries) -> str:
    totals = {why: _segments(entries, key) for key, why in _LEFT_OUT.items()}
    phrases = [f"{total:,} {why}" for why, total in totals.items() if total]
    if None in totals.values():
        phrases.append(f"others are {_UNKNOWN}" if phrases else _UNKNOWN)
    return "; ".join(phrases) or "none"


def _earlier_cuts(entries: Entries) -> str:
    is_ours = all(inputs["format"] == "simulation" for inputs in _inputs_of(entries))
    return "" if is_ours else f"{_UNKNOWN}, so ask those who made the inputs"


def _assumptions(entries: Entries) -> Text:
    return _first_lines(
        [*dict.fromkeys(text for entry in entries for text in entry["assumptions"])]
    )


#: The rows of the table. One whose cells are all empty is left out.
_ROWS: dict[str, Callable[[Entries], Text]] = {
    "Store": _stores,
    "Inputs": _inputs,
    "Their settings": _settings,
    "Injected": _injections,
    "Noise redrawn": _noise_seeds,
    "Dates, UTC": _utc,
    "Dates, GPS": _gps,
    "Live time": _live_time,
    "Band": _band,
    "Width of a bin": _bin_width,
    "Bins used": _bins,
    "Bins empty in the store": _bins_without_data,
    "Notched in the store": _notches_in_store,
    "Notched in this analysis": _notches_here,
    "Vetoed": _vetoes,
    "Stationarity cut": _stationarity_cut,
    "Other segments left out": _left_out,
    "Any earlier cuts": _earlier_cuts,
    "Assumed": _assumptions,
}


# Taking several stores together


def _by_baseline(data: Entries) -> dict[str, list[Summary]]:
    grouped: dict[str, list[Summary]] = {}
    for entry in data:
        grouped.setdefault(entry["baseline"], []).append(entry)
    return grouped


def _each(entries: Entries, key: str) -> list[str]:
    return list(dict.fromkeys(entry[key] for entry in entries))


def _inputs_of(entries: Entries) -> list[Summary]:
    return [inputs for entry in entries for inputs in entry["inputs"]]


def _settings_of(entries: Entries) -> list[Summary]:
    return [settings for inputs in _inputs_of(entries) for settings in inputs["settings"]]


def _span(entries: Entries, key: str) -> list:
    """Return the least start and the greatest end, or nothing if any entry lacks its own."""
    spans = [entry[key] for entry in entries]
    if None in spans:
        return []
    return [min(start for start, _ in spans), max(end for _, end in spans)]


def _segments(entries: Entries, key: str) -> int | None:
    counts = [entry["cuts"]["segments"][key] for entry in entries]
    return None if None in counts else sum(counts)


def _range(counts: Sequence[int]) -> str:
    least, most = min(counts), max(counts)
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def _names(names: Iterable[str], separator: str = ", ") -> str:
    """List some different names, of which the last may be a summary's own count of the rest."""
    different = list(dict.fromkeys(names))
    if len(different) <= _MOST_NAMED:
        return separator.join(different)
    return separator.join([*different[:3], "and others"])


def _first_lines(lines: Sequence[Text]) -> Text:
    rest = len(lines) - _MOST_NAMED
    return joined([*lines[:_MOST_NAMED], f"and {rest:,} more" if rest > 0 else ""], "\n")
