"""A program that was written against a release keeps working.

Each JSON file here is what `surface.py` printed beside that release. Never make one again.
"""

import inspect
import json
import re
from pathlib import Path

import pytest

import stochpe

from released import surface

RELEASES = [json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")]
SELECTION = {"baselines", "band", "notch"}
OPTIONS = {"band", "notch", "veto", "stationarity_cut", "skip_unreadable", "baseline", "window"}
OPTIONS |= {"bias", "segment_duration", "hubble_constant", "channel"}


@pytest.mark.slow
def test_names_keys_files_and_seeds_are_kept(client, tmp_path):
    names, numbers = surface.record(tmp_path, scheduler=client)
    names |= {re.sub(r"=.*\)$", ")", name) for name in names}  # an argument may gain a default
    assert RELEASES
    for release in RELEASES:
        assert not set(release["names"]) - names
        for name, expected in release["numbers"].items():
            if name != "sampler seed":  # which repeats only within a release
                assert numbers[name] == pytest.approx(expected, rel=1e-9, abs=0), name

    sampled = json.loads((tmp_path / "fit" / "summary.json").read_text())
    [integrated] = numbers["quadrature"]
    assert abs(sampled["log_bayes_factor"] - integrated) < 3 * sampled["log_bayes_factor_error"]


@pytest.mark.parametrize(
    ("names", "keywords"),
    [
        (
            "Likelihood estimate fit compare scan_lmax sky_map check radiometer narrowband",
            SELECTION,
        ),
        ("precompute fold info", OPTIONS),
    ],
)
def test_keywords_show_in_signatures(names, keywords):
    for name in names.split():
        assert keywords <= set(inspect.signature(getattr(stochpe, name)).parameters)
