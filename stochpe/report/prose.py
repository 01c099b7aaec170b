"""A model and its engine in words, for titles, captions and a page's section on the model.

All that is said is read from a summary, so a page cannot disagree with its JSON.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath

from stochpe.display import Text, joined, plain
from stochpe.log import first_few
from stochpe.physics.dates import day_of
from stochpe.report import numbers
from stochpe.report.symbols import EPSILON, HUBBLE, LMAX, LOG_BAYES, OMEGA, parameter
from stochpe.report.tables import Summary, Table, calibration_text, polarisation_text

#: The priors of a fit's free parameters, by their full names.
Priors = Mapping[str, Summary]

_SPECTRA = {
    "power-law": "a power law",
    "broken-power-law": "a broken power law",
    "smooth-broken-power-law": "a smoothly broken power law",
    "log-normal": "a log-normal spectrum",
    "millisecond-pulsars": "the spectrum of millisecond pulsars",
    "table": "a tabulated spectrum",
}
#: With the word that joins each to a spectrum.
_SKIES = {
    "isotropic": ("on", "an isotropic sky"),
    "point": ("from", "a point"),
    "dipole": ("on", "a dipole"),
    "kinematic-dipole": ("on", "a kinematic dipole"),
    "galactic-plane": ("on", "the Galactic plane"),
    "millisecond-pulsars": ("on", "the disc of millisecond pulsars"),
    "harmonics": ("on", "a sky of given harmonics"),
    "healpix": ("on", "a HEALPix map"),
    "contrast": ("on", "a survey's contrast"),
    "gaussian-field": ("on", "a Gaussian field"),
    "shot-noise": ("as", "shot noise"),
}
#: What a spectrum or a sky records beside its settings. Files' checksums end in "sha256".
_NOT_SETTINGS = ("kind", "fingerprint", "drawn")
#: The sampler's settings that a paper would give.
_CHIEF_OPTIONS = ("nlive", "dlogz", "sample", "bound")
#: In characters. A longer account would leave a table no room on its page.
_LONGEST_IN_A_CAPTION = 1200


def model_name(model: Summary) -> str:
    """Return what a title calls a model."""
    components = model["component"]
    if len(components) > 1:
        names = [component["name"] for component in components]
        return f"{len(names)} components ({first_few(names, 3)})"
    [component] = components
    if "magnetic" in component:
        return "magnetic noise"
    return " ".join([spectrum_name(component), *_sky_words(component)])


def spectrum_name(component: Summary) -> str:
    """Return what a title calls the spectrum of a component, or of a map."""
    kind = component["spectrum"]["kind"]
    return _SPECTRA.get(kind, f"the spectrum “{kind}”")


def _sky_words(component: Summary) -> tuple[str, str]:
    kind = component["sky"]["kind"]
    return _SKIES.get(kind, ("on", f"the sky “{kind}”"))


def prior_text(prior: Summary) -> Text:
    """Write a prior's kind, then its parameters, then its range."""
    values = {key: numbers.exact(value) for key, value in prior.items() if key != "prior"}
    low = values.pop("minimum", None)
    high = values.pop("maximum", None)
    parts: list[Text] = [prior["prior"]]
    for key, value in values.items():
        parts += [", ", parameter(key), " = ", value]
    if low and high:
        parts += [", ", low, " to ", high]
    elif low:
        parts += [", from ", low]
    elif high:
        parts += [", up to ", high]
    return tuple(parts)


def unstated(priors: Priors) -> Priors:
    """Return priors that read only as "free", for the caption of a table that lists them."""
    return {name: {} for name in priors}


# Components


def _settings(part: Summary, prefix: str, priors: Priors) -> Text:
    """List what a spectrum or a sky states. `prefix` makes a parameter's full name."""
    items: list[Text] = []
    for key, value in part.items():
        if key in _NOT_SETTINGS or key.endswith("sha256") or value is None:
            continue
        if prefix + key in priors:
            prior = priors[prefix + key]
            items.append((parameter(key), (": ", prior_text(prior)) if prior else " free"))
        elif key in ("file", "mask"):
            checksum = part.get(f"{key}_sha256".removeprefix("file_"), "")
            items.append(f"{key} {_file(value, checksum)}")
        elif key == "files":
            items += [f"file {_file(path, checksum)}" for path, checksum in value.items()]
        elif isinstance(value, Mapping) and "prior" in value:
            items.append((parameter(key), ": ", prior_text(value)))
        elif isinstance(value, Mapping):  # a function, with parameters of its own
            inner = _in_brackets(_settings(value, prefix, priors))
            items.append((parameter(key), f" = {value.get('kind', '')}", inner))
        else:
            items.append((parameter(key), " = ", _value(value)))
    return joined(items, "; ")


def _value(value: object) -> Text:
    if isinstance(value, float):
        return numbers.exact(value, 7)
    if isinstance(value, list | tuple):
        return first_few([str(item) for item in value], 6)
    return str(value)


def _file(path: str, checksum: str) -> str:
    name = PurePath(path).name
    return f"{name}, SHA-256 {checksum[:8]}" if checksum else name


def _in_brackets(text: Text) -> Text:
    return (" (", text, ")") if text else ""


def _parts(model: Summary, component: Summary, priors: Priors | None) -> dict[str, Text]:
    """Return each part of a component in words. With no `priors`, its amplitude is estimated."""
    prefix = f"{component['name']}_" if len(model["component"]) > 1 else ""

    def settings(part: Summary) -> Text:
        return _settings(part, prefix, priors or {})

    if "magnetic" in component:
        noise = "magnetic noise", _in_brackets(settings(component["magnetic"]))
        factor = (", whose ", EPSILON, " is only a factor on it") if priors is None else ""
        return {"Noise": (noise, factor)}
    parts: dict[str, Text] = {
        "Spectrum": (spectrum_name(component), _in_brackets(settings(component["spectrum"]))),
        "Sky": (_sky_words(component)[1], _in_brackets(settings(component["sky"]))),
        "Polarisation": _polarisation(
            {"polarisation": "tensor", **component}, prefix, priors or {}
        ),
    }
    if priors is not None:
        parts["Amplitude"] = settings({"epsilon": component["epsilon"]})
    return parts


def waves_text(about: Summary) -> Text:
    """Say what a map was made for. `about` has a `spectrum` and a `polarisation`, both fixed."""
    text = spectrum_name(about), _in_brackets(_settings(about["spectrum"], "", {}))
    if not polarisation_text(about["polarisation"]):
        return text
    return text, ", with polarisation ", _polarisation(about["polarisation"], "", {})


def _polarisation(described: Summary, prefix: str, priors: Priors) -> Text:
    circular = _settings({"circular": described.get("circular")}, prefix, priors)
    return described["polarisation"], _in_brackets(circular)


def components_text(model: Summary, priors: Priors | None) -> Text:
    """Say what each component is, with its fixed values and its priors."""
    phrases: list[Text] = []
    for component in model["component"]:
        parts = _parts(model, component, priors)
        phrase: list[Text] = [f"“{component['name']}”, "] if len(model["component"]) > 1 else []
        if "Noise" in parts:
            phrase.append(parts["Noise"])
        else:
            phrase += [parts["Spectrum"], f" {_sky_words(component)[0]} ", parts["Sky"]]
            if plain(parts["Polarisation"]) != "tensor":
                phrase += [", with polarisation ", parts["Polarisation"]]
        if parts.get("Amplitude"):
            phrase += [", with ", parts["Amplitude"]]
        phrases.append(tuple(phrase))
    return joined(phrases, "; and ")


def _components_table(model: Summary, priors: Priors | None) -> Table:
    """Return the same as a table."""
    is_named = len(model["component"]) > 1
    rows: list[list[Text]] = []
    for component in model["component"]:
        for number, (title, text) in enumerate(_parts(model, component, priors).items()):
            name = [component["name"] if number == 0 else ""] if is_named else []
            rows.append([*name, title, text])
    header = ["Component", "Part", "Values and priors"]
    return Table(header if is_named else header[1:], rows)


# What holds for a whole model


def _units_text(about: Summary) -> Text:
    """Say what an amplitude means. `about` has a reference frequency and a Hubble constant."""
    return (
        (EPSILON, " is ", OMEGA, f" of the whole sky at {about['reference_frequency']:g} Hz, for "),
        hubble_text(about),
        ".",
    )


def hubble_text(about: Summary) -> Text:
    return HUBBLE, f" = {about['hubble_constant']:g} km/s/Mpc"


def frame_text(about: Summary) -> str:
    """Say which equinox positions are on. `about` has an `equinox` if they were precessed."""
    if about.get("equinox"):
        return f"Positions are J2000, precessed to {day_of(about['equinox'])}."
    return "Positions are on the equinox of the data's date, with no precession."


def as_fitted(fit: Summary) -> Summary:
    """Return a fit's model, with only the calibration errors that its data was given."""
    if "calibration_by_store" not in fit:
        return fit["model"]
    applied = {entry["factor"]: entry["error"] for entry in fit["calibration_by_store"]}
    return fit["model"] | {"calibration": applied}


def _cut_text(model: Summary) -> Text:
    if model["lmax"] is None:
        return "The sky is cut at the store's ", LMAX, "."
    spared = ", but for points, which are exact" if model.get("exact_points") else ""
    return "The sky is cut at ", LMAX, f" = {model['lmax']}{spared}."


def _conditions(model: Summary, *, with_cut: bool = True) -> list[Text]:
    """Return a sentence for each of a model's choices that are no part of a component."""
    sentences = [_cut_text(model)] if with_cut else []
    has_direction = any("ra_deg" in component.get("sky", {}) for component in model["component"])
    if has_direction or model.get("equinox"):
        sentences.append(frame_text(model))
    return [*sentences, _units_text(model), calibration_text(model["calibration"])]


def model_setting(model: Summary, priors: Priors | None, *, with_cut: bool = True) -> Text:
    """Return the sentences that a caption needs of a model."""
    components = components_text(model, priors)
    if not _fits_a_caption(components):
        components = f"of {model_name(model)}, as its report describes"
    return joined([("The model is ", components, "."), *_conditions(model, with_cut=with_cut)])


def models_setting(fits: Sequence[Summary], *, with_priors: bool = True) -> Text:
    """Return the same for several named fits. What they have in common is said once."""
    each = [_conditions(as_fitted(fit)) for fit in fits]
    common = [sentence for sentence in each[0] if all(sentence in others for others in each)]
    sentences: list[Text] = []
    for fit, own in zip(fits, each, strict=True):
        priors = fit["priors"] if with_priors else unstated(fit["priors"])
        sentences.append((f"“{fit['name']}” is ", components_text(fit["model"], priors), "."))
        sentences += [sentence for sentence in own if sentence not in common]
    if not _fits_a_caption(tuple(sentences)):
        sentences = ["The report describes each model."]
    return joined([*sentences, ("For all the models: ", joined(common)) if common else ""])


def _fits_a_caption(text: Text) -> bool:
    return len(plain(text)) <= _LONGEST_IN_A_CAPTION


def model_section(
    model: Summary, priors: Priors | None, *, with_cut: bool = True
) -> list[Text | Table]:
    """Return what a page says of one model."""
    sentences = _conditions(model, with_cut=with_cut)
    if any(model["calibration"].values()):
        sentences.append(
            "Each is the width of a Gaussian factor on a baseline's signal. Stores share one "
            "unless it names a store, and a baseline that is not named is taken as exact."
        )
    return [_components_table(model, priors), joined(sentences)]


# The engine


def was_sampled(fit: Summary, engine: str) -> bool:
    """A sampler has nothing to do if every free parameter is integrated out."""
    return engine != "quadrature" and set(fit.get("integrated_out", ())) != set(fit["priors"])


def engine_text(summary: Summary, fits: Sequence[Summary]) -> Text:
    """Say how some fits were made. `summary` has the engine, the seed and the versions."""
    engine = summary["engine"]
    sampled = [fit for fit in fits if was_sampled(fit, engine)]
    likelihood = "The likelihood is Gaussian in the cross-spectra. "
    if not sampled:
        return (
            likelihood,
            ("The posterior and ", LOG_BAYES, " are integrated by quadrature, with no sampling "),
            "error.",
        )
    version = summary["versions"].get(engine.removeprefix("dynamic_"), "")
    options = sampled[0]["sampler_options"]
    chief = [f"{key} = {options[key]}" for key in _CHIEF_OPTIONS if key in options]
    chief.append(f"seed {summary['seed']}")
    calls = sum(fit["likelihood_calls"] for fit in sampled)
    sentences: list[Text] = [
        (likelihood, "The posterior and ", LOG_BAYES, " are from nested sampling with "),
        f"{engine} {version}".strip(),
        f" ({', '.join(chief)}), in {calls:,} likelihood calls.",
    ]
    names = dict.fromkeys(name for fit in fits for name in fit.get("integrated_out", ()))
    if names:
        sentences.append(_integrated_out_text(names))
    return tuple(sentences)


def _integrated_out_text(names: Iterable[str]) -> Text:
    return (
        " The sampler left out ",
        joined([parameter(name) for name in names], ", "),
        ": each such amplitude is integrated out, and its limit is read from its conditional "
        "distributions.",
    )
