"""Files as people save them give the clean file's result, or a message that names the cause."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochpe
from stochpe import StochpeError
from stochpe.examples import example_text
from stochpe.io.columns import read_columns
from stochpe.io.exclusions import read_notches, read_vetoes
from stochpe.io.settings import read_ini
from stochpe.models.model import describe_model

NOTCHES = "# Résumé of lines\n59.5, 60.5, Power line, 1st\n119.25, 120.75, 2nd harmonic\n"
EXPECTED = [[59.5, 60.5], [119.25, 120.75]]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / name)

    return save


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(saved, encoding, line_end):
    def resaved(text):
        return saved(text.replace("\n", line_end).encode(encoding))

    assert read_notches(resaved(NOTCHES)).tolist() == EXPECTED
    assert read_ini(resaved("; café\n[set]\nFlow: 20\n"), "file") == {"set": {"flow": "20"}}
    model = "# Größe\n" + example_text("model.toml")
    clean = describe_model(stochpe.Model.read(saved(model, "clean.toml")))
    assert describe_model(stochpe.Model.read(resaved(model))) == clean


@pytest.mark.parametrize(
    "text",
    [
        "59.5\t60.5\tPower line\n119.25\t120.75\n",
        "59.5;60.5;Power, mains\n\n;;\n119.25;120.75;\n",
        "59,5;60,5;Power\n119,25;120,75;x\n",
        "59,5\t60,5\n119,25\t120,75\n",
        '"59,5","60,5","Power"\n"119,25","120,75",""\n',
        '"59.5","60.5","a; b"\n"119.25","120.75","c"\n',
        "Notches for O3\nLOW,HIGH,Description\n  59.5   60.5  # mains\n1.1925E2 120.75",
        "sep=;\nlow;high\n59.5;60.5\n119.25;120.75\n",
        "Frequency band\tWhy\n[59.5, 60.5] Hz\tPower line\n[119.25, 120.75] Hz\t120 Hz\n",
        "59.5,60.5,mains; first\n119.25,120.75,mains\tsecond\n",
    ],
)
def test_layouts_of_a_notch_list(saved, text):
    assert read_notches(saved(text)).tolist() == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("59.5, 60.5\n1l9.25, 120.75\n", "line 2.*not a number"),
        ("S9.5, 60.5\n119.25, 120.75\n", "line 1.*not a number"),
        ("59.5, 60.5\nsecond list\n119.25, 120.75\n", "line 2"),
        ("low,high\nn/a,60\n119,120\n", "line 2.*not a number"),
        ("#REF!,60.5,mains\n119.25,120.75\n", "line 1.*not a number"),
        ("about 59.5,60.5,mains\n119.25,120.75\n", "line 1.*not a number"),
        ("59.5\n", "line 1.*1 values"),
        ("60.5, 59.5\n", "line 1.*low to high"),
        ("nan, 60\n", "line 1.*low to high"),
        ("59,5 60,5\n", "decimal"),
        ("59,5,60,5,mains\n", "decimal"),
        ("1,020;1,080\n", "decimals or thousands"),
        ("999.5;1,080\n", "decimals or thousands"),
        ("0,59.5,60.5,mains\n1,89.9,90.1,x\n", "number the rows"),
        ("Notes on this run\n", "no rows"),
        ("59.5 60.5\n" * 100_001, "limit of 100,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_doubtful_row_is_never_dropped_or_guessed(saved, text, message):
    with pytest.raises(StochpeError, match=message):
        read_notches(saved(text))


def test_whole_numbers_are_not_taken_for_decimal_commas(saved):
    assert read_notches(saved("59, 61, 60 Hz mains\n119,121,mains\n")).tolist() == [
        [59, 61],
        [119, 121],
    ]


def test_a_segwizard_index_is_not_taken_for_a_time(saved):
    expected = [[1240000000, 1240000100]]
    assert (
        read_vetoes(saved("# seg start stop duration\n0 1240000000 1240000100 100\n")).tolist()
        == expected
    )
    assert read_vetoes(saved("1240000000 1240000100 100\n")).tolist() == expected
    with pytest.raises(StochpeError, match="not GPS"):
        read_vetoes(saved("0 3600\n"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reference_frequency", "referense_frequency", "Did you mean 'reference_frequency'"),
        ("alpha", "alpah", "Did you mean 'alpha'"),
        ("galactic-plane", "galactic-plain", "Did you mean 'galactic-plane'"),
        ("log-uniform", "loguniform", "Did you mean 'log-uniform'"),
        ("minimum", "minimun", "Did you mean 'minimum'"),
        ("epsilon =", "epsilom =", "Did you mean 'epsilon'"),
        ("lmax = 7", "lmax = 65", "lmax.*64"),
        ("lmax = 7", "lmax = true", "lmax"),
        ("lmax = 7", "lmax = 7\nLMAX = 3", "twice"),
        ("67.9", "0.679", "hubble_constant"),
        ("1e-13", "0", "minimum"),
        ("1e-13", "1e-3", "below its maximum"),
        ("sigma = 3.5", "sigma = nan", "sigma"),
        ('"power-law"', "“power-law”", "straight quotes"),
        ('{ prior = "gaussian", mu = 0, sigma = 3.5 }', '"2/3"', "neither a finite number"),
        ("lmax = 7", "#" * 1_000_001, "limit of 1 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_in_a_model_file(saved, old, new, message):
    with pytest.raises(StochpeError, match=message) as refusal:
        stochpe.Model.read(saved(example_text("model.toml").replace(old, new), "model.toml"))
    assert "model.toml" in str(refusal.value)


def test_letter_case_in_a_model_file(saved):
    text = example_text("model.toml")
    expected = describe_model(stochpe.Model.read(saved(text)))
    assert describe_model(stochpe.Model.read(saved(text.upper()))) == expected


@given(
    st.lists(st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([" ", "\t", ",", ", ", ";", " ; ", " | "]),
)
def test_any_table_that_is_written_is_read_back(saved, rows, separator):
    text = "\n".join(separator.join(map(repr, row)) for row in rows)
    assert read_columns(saved(text), "table", "a, b, c", 10).table.values.tolist() == rows


PIECES = [
    *"0123456789.,;\t \n\"'[]{}=#-e_",
    "nan",
    "inf",
    "1e999",
    "true",
    "\0",
    "²",
    "٣",
    "9" * 400,
    "[[a]]",
]
SAMPLES = {
    "notches": (NOTCHES, read_notches),
    "vetoes": ("0 1240000000 1240000100 100\n1 1240000200 1240000300 100\n", read_vetoes),
    "spectrum": ("20.0 1e-6 2e-6\n20.25 -1e-6 inf\n20.5 3e-7 1e-6\n21 0 1\n", stochpe.info),
    "ini": ("[set]\nflow: 20\nfhigh = 100\n", lambda path: read_ini(path, "file")),
    "model": (example_text("model.toml"), stochpe.Model.read),
    "simulation": (
        'detectors = ["H1", "L1"]\nseed = 1\ndays = 0.01\nband = [20, 22]\ngaps = []\n'
        '[injection]\nlmax = 1\n[[injection.component]]\nsky = "isotropic"\nepsilon = 1e-9\n'
        'spectrum = { kind = "power-law", alpha = 1 }\n',
        stochpe.info,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAMPLES)
@settings(max_examples=150)
@given(st.data())
def test_fuzzed_files_give_only_results_or_clean_errors(saved, kind, data):
    text, read = SAMPLES[kind]
    content = text.encode()
    for _ in range(data.draw(st.integers(1, 4))):
        at, cut = data.draw(st.integers(0, len(content))), data.draw(st.integers(0, 6))
        piece = data.draw(st.sampled_from(PIECES).map(str.encode) | st.binary(max_size=3))
        content = content[:at] + piece + content[at + cut :]
    with contextlib.suppress(StochpeError):
        found = read(saved(content))
        if isinstance(found, np.ndarray):
            assert (found[:, 0] <= found[:, 1]).all()
