"""Tables of data and of work: what `info` and `check` found, jobs, and a study's findings."""

from collections.abc import Mapping, Sequence

from stochpe.display import Text, duration_text, short_path
from stochpe.report import numbers
from stochpe.report.symbols import in_words
from stochpe.report.tables import Summary, Table

VERDICTS = {True: "agrees", False: "DIFFERS", None: "not comparable"}


def check_table(summary: Summary) -> Table:
    found = summary["baselines"]
    return Table(
        ["", *(one["baseline"] for one in found)],
        _side_by_side([_check_column(one) for one in found]),
        summary["verdict"],
        [one | {"outliers": len(one["outliers"])} for one in found],
    )


def _check_column(one: Summary) -> dict[str, Text]:
    def about(found: Summary, which: str) -> dict[str, Text]:
        loudest = found["loudest"]
        return {
            f"Scatter of {which}": "" if found["scatter"] is None else f"{found['scatter']:.3f}",
            f"Loudest {which}": (
                numbers.number(loudest["sigmas"]),
                f" at {loudest['frequency']:.9g} Hz, p = ",
                numbers.number(loudest["p_value"], 2),
            ),
        }

    column = {"Bins": f"{one['bins']:,}", **about(one, "C/sigma")}
    if one["neighbour_correlation"] is not None:
        column["Correlation of neighbours"] = numbers.fixed(one["neighbour_correlation"], 3)
    if one["degrees_of_freedom"]:
        ratio = numbers.number(one["chi_square"] / one["degrees_of_freedom"], 4)
        column["Total chi^2 / freedoms"] = ratio, f" (expected {one['expected_ratio']:.3g})"
    if one["orders"]:
        column |= about(one["orders"], "other orders m")
    return column | {"Outlying bins": f"{len(one['outliers']):,}"}


def _side_by_side(columns: Sequence[Mapping[str, Text]]) -> list[list[Text]]:
    labels = dict.fromkeys(label for column in columns for label in column)
    return [[in_words(label), *(column.get(label, "") for column in columns)] for label in labels]


def findings_table(studies: Mapping[str, Summary]) -> Table:
    records = [{"study": name, **one} for name in studies for one in studies[name]["findings"]]
    return Table(
        ["Study", "The paper", "This run", "Verdict"],
        [[one["study"], one["paper"], one["here"], VERDICTS[one["agrees"]]] for one in records],
        "Each finding is computed from this run's numbers, and stands beside that of Tsukada, "
        "Jaraba, Agarwal and Floden (arXiv:2208.14421). Their Galactic map is not published, so "
        "findings are compared, and not digits.",
        records,
    )


def jobs_table(jobs: Sequence[Summary]) -> Table:
    def progress(job: Summary) -> str:
        return ("{stage} {done} of {total}" if job["total"] else "{stage}").format(**job).strip()

    rows = [[job["id"], job["state"], progress(job), short_path(job["out"])] for job in jobs]
    return Table(["Job", "State", "Progress", "Output"], rows)


def data_table(data: Sequence[Summary]) -> Table:
    rows = [
        [one["baseline"], _band(one["band"]), duration_text(one["live_time"]), one["store"]]
        for one in data
    ]
    return Table(["Baseline", "Band", "Live time", "Store"], rows)


def info_table(description: Summary) -> Table:
    found = description["baselines"]
    return Table(["", *found], _side_by_side([_info_column(one) for one in found.values()]))


def _info_column(one: Summary) -> dict[str, str]:
    counts, coverage = one["counts"], one["sidereal_coverage"]
    counted = "cells" in counts
    column = {
        "Format": ", ".join(dict.fromkeys(source["format"] for source in one["inputs"])),
        "Files": f"{sum(source['files'] for source in one['inputs']):,}",
        "Segments": f"{counts['segments']:,}, "
        + ", ".join(dict.fromkeys(s["kind"] for s in one["inputs"])),
        "Band": _band(one["band"]),
        "Bins": f"{one['frequencies']:,} of {one['frequency_resolution']:g} Hz",
        "lmax": str(one.get("lmax", "")),
        "Full resolution": "yes" if one.get("full_resolution") else "",
        "GPS span": "{:.0f} to {:.0f}".format(*one["gps_span"])
        if one["gps_span"]
        else "not stated",
        "Live time": duration_text(one["live_time"]),
        "Sidereal coverage": "none" if coverage is None else f"{coverage:.1%}",
        "Masked": "; ".join(one["masked"] + ["cells not counted"] * (not counted)) or "nothing",
        "Bins without data": f"{counts['bins_without_data']:,}" if counted else "",
        "Injections": str(len(one["injections"]) or ""),
    }
    return {label: text for label, text in column.items() if text}


def _band(band: list[float]) -> str:
    return f"{band[0]:g} to {band[1]:g} Hz"
