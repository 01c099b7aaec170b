"""Tables of data and of work: what `info` and `check` found, jobs, and a study's findings."""

from collections.abc import Mapping, Sequence

from stochpe.display import Text, duration_text, short_path
from stochpe.report import numbers
from stochpe.report.symbols import in_words
from stochpe.report.tables import Summary, Table

VERDICTS = {True: "agrees", False: "DIFFERS", None: "not comparable"}


def info_table(description: Summary) -> Table:
    baselines = description["baselines"]
    columns = [_info_column(baseline) for baseline in baselines.values()]
    return Table(["", *baselines], _side_by_side(columns))


def _info_column(baseline: Summary) -> dict[str, str]:
    inputs = baseline["inputs"]
    counts = baseline["counts"]
    span = baseline["gps_span"]
    coverage = baseline["sidereal_coverage"]
    formats = ", ".join(dict.fromkeys(source["format"] for source in inputs))
    kinds = ", ".join(dict.fromkeys(source["kind"] for source in inputs))
    counted = "cells" in counts
    masked = baseline["masked"] if counted else [*baseline["masked"], "cells not counted"]
    column = {
        "Format": formats,
        "Files": f"{sum(source['files'] for source in inputs):,}",
        "Segments": f"{counts['segments']:,}, {kinds}",
        "Band": _band(baseline["band"]),
        "Bins": f"{baseline['frequencies']:,} of {baseline['frequency_resolution']:g} Hz",
        "lmax": str(baseline.get("lmax", "")),
        "Full resolution": "yes" if baseline.get("full_resolution") else "",
        "GPS span": f"{span[0]:.0f} to {span[1]:.0f}" if span else "not stated",
        "Live time": duration_text(baseline["live_time"]),
        "Sidereal coverage": "none" if coverage is None else f"{coverage:.1%}",
        "Masked": "; ".join(masked) or "nothing",
        "Bins without data": f"{counts['bins_without_data']:,}" if counted else "",
        "Injections": str(len(baseline["injections"]) or ""),
    }
    return {label: text for label, text in column.items() if text}


def check_table(summary: Summary) -> Table:
    baselines = summary["baselines"]
    return Table(
        ["", *(baseline["baseline"] for baseline in baselines)],
        _side_by_side([_check_column(baseline) for baseline in baselines]),
        summary["verdict"],
        [baseline | {"outliers": len(baseline["outliers"])} for baseline in baselines],
    )


def _check_column(baseline: Summary) -> dict[str, Text]:
    column: dict[str, Text] = {"Bins": f"{baseline['bins']:,}"}
    column |= _scatter_and_loudest(baseline, "C/sigma")
    if baseline["neighbour_correlation"] is not None:
        column["Correlation of neighbours"] = numbers.fixed(baseline["neighbour_correlation"], 3)
    if baseline["degrees_of_freedom"]:
        ratio = numbers.number(baseline["chi_square"] / baseline["degrees_of_freedom"], 4)
        column["Total chi^2 / freedoms"] = ratio, f" (expected {baseline['expected_ratio']:.3g})"
    if baseline["orders"]:
        column |= _scatter_and_loudest(baseline["orders"], "other orders m")
    column["Outlying bins"] = f"{len(baseline['outliers']):,}"
    return column


def _scatter_and_loudest(statistics: Summary, quantity: str) -> dict[str, Text]:
    scatter = statistics["scatter"]
    loudest = statistics["loudest"]
    return {
        f"Scatter of {quantity}": "" if scatter is None else f"{scatter:.3f}",
        f"Loudest {quantity}": (
            numbers.number(loudest["sigmas"]),
            f" at {loudest['frequency']:.9g} Hz, p = ",
            numbers.number(loudest["p_value"], 2),
        ),
    }


def _side_by_side(columns: Sequence[Mapping[str, Text]]) -> list[list[Text]]:
    """Return a row for each label that any of the columns has."""
    labels = dict.fromkeys(label for column in columns for label in column)
    return [[in_words(label), *(column.get(label, "") for column in columns)] for label in labels]


def _band(band: list[float]) -> str:
    return f"{band[0]:g} to {band[1]:g} Hz"


def jobs_table(jobs: Sequence[Summary]) -> Table:
    rows = [[job["id"], job["state"], _progress(job), short_path(job["out"])] for job in jobs]
    return Table(["Job", "State", "Progress", "Output"], rows)


def _progress(job: Summary) -> str:
    count = f"{job['done']} of {job['total']}" if job["total"] else ""
    return f"{job['stage']} {count}".strip()


def findings_table(studies: Mapping[str, Summary]) -> Table:
    findings = [
        {"study": name, **finding}
        for name, study in studies.items()
        for finding in study["findings"]
    ]
    rows = [
        [finding["study"], finding["paper"], finding["here"], VERDICTS[finding["agrees"]]]
        for finding in findings
    ]
    caption = (
        "Each finding is computed from this run's numbers, and stands beside that of Tsukada, "
        "Jaraba, Agarwal and Floden (arXiv:2208.14421). Their Galactic map is not published, so "
        "findings are compared, and not digits."
    )
    return Table(["Study", "The paper", "This run", "Verdict"], rows, caption, findings)
