"""The symbols of tables and figures."""

from stochpe.display import Symbol, Text

ELL = Symbol("l", "ℓ", r"\ell")
LMAX = Symbol("lmax", "ℓ<sub>max</sub>", r"\ell_\mathrm{max}")
C_ELL = Symbol("C_l", "<i>C</i><sub>ℓ</sub>", r"C_\ell")
ROOT_C_ELL = Symbol("C_l^1/2", "<i>C</i><sub>ℓ</sub><sup>1/2</sup>", r"C_\ell^{1/2}")
EPSILON = Symbol("epsilon", "ε", r"\epsilon")
OMEGA = Symbol("Omega_GW", "Ω<sub>GW</sub>", r"\Omega_\mathrm{GW}")
SIGMA = Symbol("sigma", "σ", r"\sigma")
CHI_SQUARE = Symbol("chi^2", "χ²", r"\chi^2")
LOG_BAYES = Symbol("ln B", "ln <i>B</i>", r"\ln B")
STRAIN = Symbol("h0", "<i>h</i><sub>0</sub>", "h_0")
HUBBLE = Symbol("H0", "<i>H</i><sub>0</sub>", "H_0")
PER_SR = Symbol("[1/sr]", "[sr<sup>−1</sup>]", r"[\mathrm{sr}^{-1}]")
PER_SR2 = Symbol("[1/sr^2]", "[sr<sup>−2</sup>]", r"[\mathrm{sr}^{-2}]")
SQUARE_DEGREES = Symbol("[deg^2]", "[deg<sup>2</sup>]", r"[\mathrm{deg}^2]")
FLUX_UNIT = Symbol(
    "[erg/cm^2/s/Hz]",
    "[erg cm<sup>−2</sup> s<sup>−1</sup> Hz<sup>−1</sup>]",
    r"[\mathrm{erg\,cm^{-2}\,s^{-1}\,Hz^{-1}}]",
)

#: Each parameter's HTML and LaTeX.
_PARAMETERS = {
    "epsilon": (EPSILON.html, EPSILON.latex),
    "alpha": ("α", r"\alpha"),
    "alpha_1": ("α<sub>1</sub>", r"\alpha_1"),
    "alpha_2": ("α<sub>2</sub>", r"\alpha_2"),
    "break_frequency": ("<i>f</i><sub>0</sub> [Hz]", r"f_0\ \mathrm{[Hz]}"),
    "peak_frequency": ("<i>f</i><sub>0</sub> [Hz]", r"f_0\ \mathrm{[Hz]}"),
    "delta": ("Δ", r"\Delta"),
    "circular": ("Π", r"\Pi"),
    "kappa": ("κ", r"\kappa"),
    "mu": ("μ", r"\mu"),
    "sigma": (SIGMA.html, SIGMA.latex),
    "beta": ("β", r"\beta"),
    "ra_deg": ("RA [deg]", r"\mathrm{RA\ [deg]}"),
    "dec_deg": ("Dec [deg]", r"\mathrm{Dec\ [deg]}"),
}


def parameter(name: str) -> Text:
    """Return a parameter's symbol, after the name of its component if it has one."""
    for key, (html, latex) in _PARAMETERS.items():
        if name == key:
            return Symbol(key, html, latex)
        if name.endswith(f"_{key}"):
            component = name.removesuffix(f"_{key}")
            return component, Symbol(f"_{key}", f" {html}", rf"\ {latex}")
    return name


def with_reference(name: str, reference_frequency: float) -> Text:
    """An amplitude means nothing without its reference frequency, so that stands beside it."""
    if name == "epsilon" or name.endswith("_epsilon"):
        return parameter(name), f" at {reference_frequency:g} Hz"
    return parameter(name)


def in_words(text: str) -> Text:
    """Set the symbols in one of stochpe's own sentences, such as the statement of a prior."""
    for symbol in (ROOT_C_ELL, C_ELL, EPSILON, STRAIN, SIGMA, CHI_SQUARE):
        if symbol.plain in text:
            before, _, after = text.partition(symbol.plain)
            return in_words(before), symbol, in_words(after)
    return text
