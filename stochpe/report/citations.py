"""The papers that a report asks its reader to cite."""

from typing import NamedTuple


class Citation(NamedTuple):
    what: str
    authors: str
    arxiv: str


METHOD = Citation("The method", "Tsukada, Jaraba, Agarwal and Floden", "2208.14421")
BILBY = Citation("Bilby", "Ashton et al.", "1811.02042")
DYNESTY = Citation("dynesty", "Speagle", "1904.02180")
HEALPIX = Citation("HEALPix", "Górski et al.", "astro-ph/0409513")
SENSITIVITY = Citation("The sensitivity curve", "Thrane and Romano", "1310.5300")
HARMONIC_MAPS = Citation("Maps in spherical harmonics", "Thrane et al.", "0910.0858")
RADIOMETER = Citation("The radiometer", "Mitra et al.", "0708.2728")
EPOCHS = Citation("Angular power across epochs", "Kouvatsos et al.", "2312.09110")
MAGNETIC = Citation("Magnetic noise", "Meyers et al.", "2008.00789")


def of_engine(name: str) -> list[Citation]:
    """Quadrature too takes its priors from Bilby."""
    return [BILBY, DYNESTY] if name == "dynesty" else [BILBY]
