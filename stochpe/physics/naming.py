"""Detectors and baselines by the names that people type."""

import re
from collections.abc import Iterable, Mapping
from itertools import permutations

from stochpe.errors import StochpeError, suggest
from stochpe.physics.detectors import DETECTORS, Baseline, Detector

_OTHER_NAMES = {
    "H1": ["H"],
    "L1": ["L"],
    "V1": ["V"],
    "K1": ["K"],
    "A1": ["I1", "I", "LIGOINDIA"],
    "ET1": ["E1"],
    "ET2": ["E2"],
    "ET3": ["E3"],
}


def _plain(text: str) -> str:
    return re.sub(r"[\s_\-–]", "", text).upper()


def _spellings(detector: Detector) -> list[str]:
    return [detector.name.upper(), *_OTHER_NAMES.get(detector.name, [])]


def find_detectors(text: str, known: Mapping[str, Detector] = DETECTORS) -> list[Detector]:
    """Return the detector that `text` names, or the three that "ET" stands for."""
    if _plain(text) == "ET":
        return [known[name] for name in ("ET1", "ET2", "ET3")]
    for detector in known.values():
        if _plain(text) in _spellings(detector):
            return [detector]
    raise StochpeError(f"There is no detector '{text}'. {suggest(text, known)}")


def match_baseline(text: str, detectors: Iterable[Detector]) -> Baseline | None:
    """Return the pair that `text` names, in the order named. "HL" and "h1-l1" are both H1L1."""
    name = _plain(text)
    for first, second in permutations(detectors, 2):
        if any(a + b == name for a in _spellings(first) for b in _spellings(second)):
            return Baseline(first, second)
    return None


def find_baseline(text: str, known: Mapping[str, Detector] = DETECTORS) -> Baseline:
    """Like `match_baseline`, but refuse a name that is no pair of known detectors."""
    if baseline := match_baseline(text, known.values()):
        return baseline
    raise StochpeError(f"'{text}' is not a baseline. Name two of {', '.join(known)}, as in H1L1.")


def baseline_in_name(stem: str) -> Baseline | None:
    """Return the baseline that is a word of a file's name, as HL is of C_O3_HL."""
    words = [word for word in re.split(r"[\W_]+", stem) if word.isupper() or len(word) > 3]
    found = {match_baseline(word, DETECTORS.values()) for word in words} - {None}
    return found.pop() if len(found) == 1 else None


def names_baseline(text: str, baseline: Baseline) -> bool:
    """Say whether `text` names this pair, in either order."""
    return match_baseline(text, [baseline.first, baseline.second]) is not None


def names_detector_of(text: str, baseline: Baseline) -> bool:
    return any(_plain(text) in _spellings(one) for one in (baseline.first, baseline.second))
