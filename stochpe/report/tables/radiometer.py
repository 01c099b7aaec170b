"""Tables of the searches for a point source: `radiometer`, then `narrowband`."""

from collections.abc import Sequence

from stochpe.display import Text
from stochpe.log import count
from stochpe.physics.dates import day_of
from stochpe.report import numbers
from stochpe.report.prose import hubble_text, waves_text
from stochpe.report.symbols import EPSILON, FLUX_UNIT, OMEGA, STRAIN, in_words
from stochpe.report.tables import Summary, Table, calibration_text, polarisation_text
from stochpe.report.tables.maps import (
    p_value_text,
    peaks_table,
)

#: At most so many candidates are shown, and as many louder lines. The CSV file has them all.
_CANDIDATES_SHOWN = 10
_AMPLITUDE: list[Text] = [EPSILON, ("Flux ", FLUX_UNIT)]
_OVER_ALL = "Any target"
_ABOUT_COMBINED_BINS = (
    "Where some of the bins that are combined have no data, the limit is raised to allow for "
    "them, and where most have none there is no limit. "
)


def radiometer_setting(summary: Summary) -> Text:
    """Say what each spectrum's numbers depend on."""
    spectra = summary["spectra"]
    sentences: list[Text] = []
    for about in spectra:
        subject = f"For {about['name']} the" if len(spectra) > 1 else "The"
        reference = (
            ", and ",
            EPSILON,
            " is ",
            OMEGA,
            f" at {about['reference_frequency']:g} Hz, with ",
        )
        sentences.append(
            (subject, " spectrum is ", waves_text(about), reference, hubble_text(about), ". ")
        )
    calibrations = [about["calibration"] for about in spectra]
    if all(calibration == calibrations[0] for calibration in calibrations):
        return *sentences, calibration_text(calibrations[0])
    pairs = zip(sentences, calibrations, strict=True)
    return tuple((sentence, calibration_text(errors), " ") for sentence, errors in pairs)


def radiometer_method(summary: Summary) -> list[Text | Table]:
    """Return paragraphs on what the broadband radiometer assumed and did."""
    search = (
        "One point source is assumed, and is sought in every direction with the exact response. ",
        radiometer_setting(summary),
    )
    limits = (
        "Limits are at 95%, with a prior that is ",
        in_words(summary["prior"]),
        ". Calibration enters the limits only. ",
        f"The maps are at nside {summary['nside']}. ",
        _draws_text(summary),
    )
    positions = [_positions_table(summary["targets"])] if summary["targets"] else []
    return [search, limits, _equinox_text(summary, bool(positions)), *positions]


def spectra_peaks_table(summary: Summary) -> Table:
    """Return each spectrum's peak, with the amplitude of a source that is there."""
    peaks = {about["name"]: about["peak"] for about in summary["spectra"]}
    table = peaks_table(peaks)
    rows = [[*row, *_amplitude(peak)] for row, peak in zip(table.rows, peaks.values(), strict=True)]
    caption = (
        table.caption,
        " The amplitude is that of a source at the peak, ± its sigma. If the peak is not "
        "significant, it is only the largest of the noise. ",
        _equinox_text(summary, has_targets=False),
    )
    return Table([*table.header, *_AMPLITUDE], rows, caption, table.records)


def _amplitude(found: Summary) -> list[Text]:
    return [
        numbers.with_error(found["estimate"], found["sigma"]),
        numbers.with_error(found["flux"], found["flux_sigma"]),
    ]


def targets_table(summary: Summary) -> Table:
    """Return the radiometer's results at each target, for each spectrum."""
    spectra = summary["spectra"]
    n_target = len(summary["targets"])
    rows = []
    records = []
    for about in spectra:
        for target in about["targets"]:
            name = f"{target['name']}, {about['name']}" if len(spectra) > 1 else target["name"]
            own = p_value_text({"p_value": target["p_value"], "p_value_error": 0})
            overall = [_p_over_all_targets(target)] if n_target > 1 else []
            limits = [numbers.below(target[key]) for key in ("upper_limit", "flux_upper_limit")]
            snr = numbers.fixed(target["snr"], 2)
            rows.append([name, *_amplitude(target), snr, own, *overall, *limits])
            records.append({"spectrum": about["name"], **target})

    header: list[Text] = ["Target", *_AMPLITUDE, "SNR", "p-value"]
    header += [_OVER_ALL] * (n_target > 1)
    header += [(EPSILON, " (95%)"), "Flux (95%)"]
    caption = (
        "A point source in the exact direction of each target, and the 95% upper limits on it. ",
        "A p-value is the chance that noise gives so high an SNR there",
        f", and the second is for any of the {n_target} targets, with that spectrum. "
        if n_target > 1
        else ". ",
        _equinox_text(summary, has_targets=True),
        " The prior is ",
        in_words(summary["prior"]),
        ".",
    )
    return Table(header, rows, caption, records)


def _p_over_all_targets(found: Summary) -> Text:
    keys = {"p_value": "p_value_all_targets", "p_value_error": "p_value_all_targets_error"}
    return p_value_text({key: found[own_key] for key, own_key in keys.items()})


def _positions_table(targets: Sequence[Summary]) -> Table:
    """Return where the radiometer's targets were sought."""
    titles = {"ra_deg": "RA [deg]", "dec_deg": "Dec [deg]"}
    if targets[0]["ra_j2000_deg"] is not None:
        titles |= {"ra_j2000_deg": "RA, J2000 [deg]", "dec_j2000_deg": "Dec, J2000 [deg]"}
    rows: list[list[Text]] = [
        [target["name"], *(numbers.fixed(target[key], 4) for key in titles)] for target in targets
    ]
    return Table(["Target", *titles.values()], rows, "Where each target is sought.")


def sky_limits_table(summary: Summary) -> Table:
    """Return the range of the radiometer's upper limits, for each spectrum."""
    rows = []
    records = []
    for spectrum in summary["spectra"]:
        row: list[Text] = [
            spectrum["name"] + polarisation_text(spectrum["polarisation"]),
            f"{spectrum['reference_frequency']:g} Hz",
        ]
        record = {key: spectrum[key] for key in ("name", "reference_frequency", "hubble_constant")}
        for key in ("upper_limit", "flux_upper_limit"):
            least, greatest = spectrum[key]
            row.append((numbers.limit(least), " to ", numbers.limit(greatest)))
            record |= {f"{key}_least": least, f"{key}_greatest": greatest}
        rows.append(row)
        records.append(record)
    caption = (
        "The least and the greatest 95% upper limit on a point source, over the sky at nside "
        f"{summary['nside']}. The prior is ",
        in_words(summary["prior"]),
        ".",
    )
    return Table(["Spectrum", "At", *_AMPLITUDE], rows, caption, records)


def narrowband_method(summary: Summary, bin_widths: Sequence[float]) -> list[Text]:
    """Return paragraphs on what the narrowband search assumed and did. The widest bin is first."""
    narrower = " and ".join(f"{width:g}" for width in dict.fromkeys(bin_widths[1:]))
    nested = f"Stores with bins of {narrower} Hz are summed onto those, where they fill them. "
    search = (
        "A monochromatic point source is sought with the exact response, in each bin of "
        f"{bin_widths[0]:g} Hz. ",
        nested if narrower else "",
        "Limits on its strain amplitude ",
        STRAIN,
        " are at 95%. ",
        _narrowband_setting(summary),
    )
    return [search, _equinox_text(summary, bool(summary["direction"]))]


def candidates_table(summary: Summary) -> Table:
    """Return the narrowband search's loudest bins."""
    rows = [_candidate_row(candidate) for candidate in _shown(summary["candidates"])]
    caption = (
        f"The loudest bins {where_text(summary)}{_position_text(summary)}. The p-values allow for "
        f"{summary['trials']:,} trials, among which SNR {summary['significant_snr']:.2f} has "
        "p = 0.05. ",
        _all_targets_text(summary),
        _narrowband_setting(summary),
    )
    return Table(_candidate_header(summary), rows, caption, summary["candidates"])


def loudest_by_target_table(summary: Summary) -> Table:
    """Return each target's loudest bin that is no line of the instruments, or else its loudest."""
    rows = []
    records = []
    for target in summary["targets"]:
        best = min(target["candidates"], key=lambda candidate: candidate["instrumental"])
        rows.append([target["name"], *_candidate_row(best)])
        given = target["direction_j2000"] or {}
        at_j2000 = {"ra_j2000_deg": given.get("ra_deg"), "dec_j2000_deg": given.get("dec_deg")}
        records.append({"name": target["name"], **best, **at_j2000})
    caption = (
        "Each target's loudest bin, less any lines of the instruments. Its p-value allows for all "
        "of that target's bins. ",
        _all_targets_text(summary),
        _equinox_text(summary, has_targets=True),
        " ",
        _narrowband_setting(summary),
    )
    return Table(["Target", *_candidate_header(summary)], rows, caption, records)


def _candidate_header(summary: Summary) -> list[Text]:
    overall = [_OVER_ALL] if "targets" in summary else []
    position = ["Frequency [Hz]", "RA [deg]", "Dec [deg]"]
    return [*position, "SNR", "p-value", *overall, (STRAIN, " (95%)")]


def _all_targets_text(summary: Summary) -> str:
    if "targets" not in summary:
        return ""
    return (
        f"Over all {len(summary['targets'])} targets, SNR "
        f"{summary['significant_snr_all_targets']:.2f} has p = 0.05. "
    )


def _shown(candidates: Sequence[Summary]) -> list[Summary]:
    """Return the first candidates, with the first of the instruments' lines that are among them."""
    shown = []
    line_count = 0
    for candidate in candidates:
        if not candidate["instrumental"]:
            shown.append(candidate)
        elif line_count < _CANDIDATES_SHOWN:
            shown.append(candidate)
            line_count += 1
        if len(shown) - line_count == _CANDIDATES_SHOWN:
            break
    return shown


def _candidate_row(candidate: Summary) -> list[Text]:
    row: list[Text] = [f"{candidate['frequency']:.9g}"]
    row += [numbers.fixed(candidate[key], 2) for key in ("ra_deg", "dec_deg", "snr")]
    p_values = [p_value_text(candidate)]
    if "p_value_all_targets" in candidate:
        p_values.append(_p_over_all_targets(candidate))
    if candidate["instrumental"]:
        return [*row, "instrumental", *[""] * len(p_values)]
    limit = candidate["h0_upper_limit_95"]
    limit_text = "mostly notched" if limit is None else numbers.below(limit)
    return [*row, *p_values, limit_text]


def strain_limits_table(bands: Sequence[Summary], summary: Summary) -> Table:
    """Return the range of the limits on h₀ in each band."""
    rows: list[list[Text]] = [
        [
            f"{band['low']:.9g} to {band['high']:.9g}",
            *(numbers.limit(band[key]) for key in ("least", "median", "greatest")),
        ]
        for band in bands
    ]
    caption = (
        "The 95% upper limits on ",
        STRAIN,
        f" {where_text(summary)}{_position_text(summary)}, over the bins of each band that hold no "
        "line of the instruments. ",
        _ABOUT_COMBINED_BINS if summary["neighbours"] or summary["spread"] else "",
        _narrowband_setting(summary),
    )
    return Table(["Band [Hz]", "Least", "Median", "Greatest"], rows, caption, bands)


def where_text(summary: Summary) -> str:
    """Say where a narrowband search looked."""
    if not summary["direction"]:
        return f"on the sky, at nside {summary['nside']}"
    return f"towards {summary['target'] or _angles_text(summary['direction'])}"


def _angles_text(direction: Summary) -> str:
    return "RA {ra_deg:.3f}°, Dec {dec_deg:.3f}°".format(**direction)


def _position_text(summary: Summary) -> str:
    """Return what `where_text` leaves out of a target's position, in brackets."""
    parts = [_angles_text(summary["direction"])] if summary["target"] else []
    if given := summary["direction_j2000"]:
        parts.append(f"precessed to {day_of(summary['equinox'])} from J2000 {_angles_text(given)}")
    return f" ({', '.join(parts)})" if parts else ""


def _narrowband_setting(summary: Summary) -> Text:
    """Say how the bins are combined, and give the limits' prior and calibration."""
    neighbours = count(summary["neighbours"], "neighbour")
    combined: Text = f"Each bin is combined with {neighbours} on each side, and no spread. "
    if summary["spread"]:
        combined = (
            f"Each bin is combined with {neighbours} on each side, and with enough more bins for a "
            "spread of ± ",
            numbers.exact(summary["spread"]),
            " of its frequency. ",
        )
    elif not summary["neighbours"]:
        combined = "Each bin stands alone, with no neighbours and no spread. "
    prior = "The prior is ", in_words(summary["prior"]), ". "
    return combined, prior, calibration_text(summary["calibration"])


def _draws_text(summary: Summary) -> str:
    if not summary["draws"]:
        return "No noise was drawn, so the peak has no p-value."
    return f"The peak's p-value is from {summary['draws']:,} draws of noise."


def _equinox_text(summary: Summary, has_targets: bool) -> str:
    if not has_targets:
        return "Directions are on the equator and equinox of the data's date."
    if summary["equinox"] is None:
        return "Positions are used as they were given, with no precession."
    return f"Positions are precessed from J2000 to {day_of(summary['equinox'])}."
