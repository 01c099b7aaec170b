"""What `omega.csv` says of itself, in the title of its fourth column.

    frequency,omega,sigma,about [stochpe spectrum: ...] [sky: isotropic] [H0: 67.9 km/s/Mpc] ...
    20.0,1.3e-07,2.1e-07,0

Comments and ragged rows break pandas or NumPy, and a column of words breaks `numpy.loadtxt`. But
all of them take a long title over a column of numbers, and a spreadsheet saves it again. Those
numbers are 0, which marks a bin to leave out of an isotropic spectrum. So a copy that has lost
the title is refused by `precompute`, of this release or an earlier one, and never misread.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from stochpe.diagnostics.register import Caveat
from stochpe.display import as_ascii
from stochpe.errors import StochpeError
from stochpe.io.tables import MAX_HEADING_LENGTH

#: The titles of the columns before it.
NAMES = ["frequency", "omega", "sigma"]
#: The title's first word, which is all that is left of it once it is read.
COLUMN = "about"
#: The `sky` and the `polarisation` of the isotropic search.
ISOTROPIC = "isotropic"
TENSOR = "tensor"

_MEANING = (
    "omega is the estimate of Omega_GW in each bin for the sky below and integrated over it. "
    "sigma is its standard deviation with no calibration error. Neither has units. frequency is "
    "the middle of the bin in Hz. This column is always 0"
)
_TITLE = re.compile(rf"{COLUMN} *\[stochpe spectrum:.*\]", re.IGNORECASE)
_FIELD = re.compile(r"\[([\w -]+): *([^\]]*)\]")
#: What would end a cell or a field, or start a comment.
_HARMLESS = str.maketrans("[];|#", "()./ ", ",\"'")
#: The characters of a sky's description, and of all the warnings. R takes a name of 10,000.
_MOST_FOR_SKY = 1000
_MOST_FOR_WARNINGS = 6000
_MOST_SOURCES = 60
_UNALTERED = "no"
_LEFT_OUT = "See the report that came with the file."


@dataclass(frozen=True)
class About:
    """What a spectrum is of, and what it came from."""

    sky: str
    polarisation: str
    #: Where the sky is cut, in words.
    lmax: str
    #: In km/s/Mpc, and in Hz.
    hubble_constant: float
    bin_width: float
    baselines: Sequence[str]
    #: The codes of what was done to the data, such as "simulated" or "injection".
    alterations: Sequence[str]
    data_digest: str
    caveats: Sequence[Caveat]
    #: A mark of each stretch of data that went in, by which it is known if it is given again.
    sources: Sequence[str]

    @property
    def is_isotropic(self) -> bool:
        """Whether it is what the isotropic search measures."""
        return (self.sky.lower(), self.polarisation.lower()) == (ISOTROPIC, TENSOR)

    def title(self) -> str:
        """Return it as one cell, in ASCII, which needs no quotes."""
        fields = [
            ("stochpe spectrum", _MEANING),
            ("sky", self.sky[:_MOST_FOR_SKY]),
            ("polarisation", self.polarisation[:_MOST_FOR_SKY]),
            ("lmax", self.lmax),
            ("H0", f"{self.hubble_constant!r} km/s/Mpc"),
            ("bin width", f"{self.bin_width!r} Hz"),
            ("baselines", " ".join(self.baselines)),
            ("simulated or altered", " ".join(self.alterations) or _UNALTERED),
            ("data digest", self.data_digest),
            *_warning_fields(self.caveats),
            # Last, so that a title which has been cut short is noticed.
            ("sources", " ".join(self.sources[:_MOST_SOURCES])),
        ]
        written = [f"[{key}: {as_ascii(text).translate(_HARMLESS)}]" for key, text in fields]
        return " ".join([COLUMN, *written])


def _warning_fields(caveats: Sequence[Caveat]) -> Iterator[tuple[str, str]]:
    """Yield the warnings' words while there is room, and after that any code that is new."""
    room = _MOST_FOR_WARNINGS
    codes = set()
    for caveat in caveats:
        if len(caveat.text) <= room:
            room -= len(caveat.text)
            yield f"warning {caveat.code}", caveat.text
        elif caveat.code not in codes:
            yield f"warning {caveat.code}", _LEFT_OUT
        codes.add(caveat.code)


def has_title(text: str) -> bool:
    """Say whether a text begins as a file of `stochpe spectrum` does."""
    return bool(_TITLE.search(text[:MAX_HEADING_LENGTH]))


def take_title(text: str) -> tuple[str, About | None]:
    """Return a table's text with such a title cut down to `COLUMN`, and what the title said."""
    title = _TITLE.search(text[:MAX_HEADING_LENGTH])
    if not title:
        return text, None
    pairs = [(key.lower(), value.strip()) for key, value in _FIELD.findall(title[0])]
    fields = dict(pairs)
    try:
        about = About(
            sky=fields["sky"],
            polarisation=fields["polarisation"],
            lmax=fields["lmax"],
            hubble_constant=_positive_number(fields["h0"]),
            bin_width=_positive_number(fields["bin width"]),
            baselines=fields["baselines"].split(),
            alterations=[
                code
                for code in fields["simulated or altered"].lower().split()
                if code != _UNALTERED
            ],
            data_digest=fields["data digest"],
            caveats=[
                Caveat("-".join(key.split()[1:]), value)
                for key, value in pairs
                if key.startswith("warning ")
            ],
            sources=fields["sources"].lower().split(),
        )
    except (KeyError, ValueError):
        raise StochpeError(
            "It is from stochpe spectrum, but the title that says what it holds is cut short or "
            "changed. Give the file as it was written."
        ) from None
    return text[: title.start()] + COLUMN + text[title.end() :], about


def _positive_number(field: str) -> float:
    """Return the number before a unit."""
    number = float(field.partition(" ")[0])
    if not 0 < number < float("inf"):
        raise ValueError(field)
    return number
