"""A file of `stochpe spectrum` as an input. `isotropic.py` reads its rows, and this its title.

An isotropic spectrum's likelihood does not depend on its baseline, whose overlap cancels. So the
spectrum of any sky and any network can be held as one, if every result says what it really is.
"""

import math
from typing import Any, NamedTuple

from stochpe.diagnostics.inputs import (
    from_spectrum,
    not_isotropic,
    stand_in_baseline,
    undated_stores,
)
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError
from stochpe.io.omega_file import About
from stochpe.physics.detectors import DETECTORS, Baseline, find_baseline, match_baseline
from stochpe.segments.source import InputScan
from stochpe.store.made_spectra import MADE, as_details

#: It holds the spectrum of sites that stochpe does not know.
_STAND_IN = "H1L1"
#: This warning was about the model that `spectrum` was given, and not about its numbers.
_NOT_PASSED_ON = "ignored-calibration"


def as_it_says(
    path: str, about: About, scan: InputScan, remarks: Remarks
) -> tuple[Baseline, dict[str, Any]]:
    """Return the baseline under which a spectrum is held, and its header's details."""
    from_flag = scan.take("hubble_constant")
    if from_flag and not math.isclose(from_flag, about.hubble_constant):
        raise StochpeError(
            f"--hubble-constant is {from_flag:g}, but the file says {about.hubble_constant:g}. "
            "Leave the flag out. A model may have any H0."
        )
    baseline = _held_as(about, scan)
    name = baseline.in_standard_order().name
    remarks.assume(
        f"the spectrum is of {' + '.join(about.baselines)}, in units of Omega for H0 = "
        f"{about.hubble_constant:g}, as stochpe spectrum wrote in it"
    )
    if not about.is_isotropic:
        remarks.note([not_isotropic(path, about.sky, about.polarisation, about.lmax)])
    if list(about.baselines) != [name]:
        remarks.note([stand_in_baseline(path, about.baselines, name)])
    remarks.note(
        from_spectrum(path, caveat) for caveat in about.caveats if caveat.code != _NOT_PASSED_ON
    )
    return baseline, {
        "hubble_constant": about.hubble_constant,
        "alterations": list(about.alterations),
        MADE: as_details(about, name),
    }


def _held_as(about: About, scan: InputScan) -> Baseline:
    """Return a spectrum's own baseline or, if it has no one that is known, a stand-in."""
    matches = (match_baseline(name, DETECTORS.values()) for name in about.baselines)
    known = [baseline for baseline in matches if baseline]
    flag = scan.take("baseline")
    if not flag:
        return known[0] if known else find_baseline(_STAND_IN)
    from_flag = find_baseline(flag)
    if known and from_flag.in_standard_order() not in known:
        raise StochpeError(
            f"--baseline is {from_flag.name}, but the file says {' + '.join(about.baselines)}. "
            "Leave the flag out."
        )
    return from_flag


class _Opened(NamedTuple):
    """A spectrum among the inputs. Only one that `stochpe spectrum` wrote has sources."""

    path: str
    baselines: set[str]
    sources: set[str]


def check_beside_others(
    path: str, about: About | None, baseline: Baseline, scan: InputScan, remarks: Remarks
) -> None:
    """Refuse a spectrum that has the data of an earlier input, and warn of one that may have."""
    if about:
        new = _Opened(path, set(about.baselines), set(about.sources))
    else:
        new = _Opened(path, {baseline.in_standard_order().name}, set())
    opened: list[_Opened] = scan.memo.setdefault(_Opened, [])
    for earlier in opened:
        if earlier.sources & new.sources:
            raise StochpeError(
                f"It was made from the same data as {earlier.path}, which would count twice. Give "
                "either omega.csv or the files of its single baselines, and those of one sky only."
            )
        if earlier.baselines & new.baselines and (earlier.sources or new.sources):
            remarks.note([undated_stores([earlier.path, path])])
    opened.append(new)
