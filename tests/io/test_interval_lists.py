"""Notch and veto lists in the field's other layouts: read rightly, or refused by their cause."""

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.diagnostics.register import Remarks
from stochpe.io.exclusions import read_notches, read_vetoes

from helpers import GPS, assert_moments, overlapping_run, warnings_of

T = 1240000000
LINES = """% Lines and combs
Frequency or spacing [Hz],Type (0:line; 1:comb; 2:scaling),Offset,First, Last, Left, Right, Why
35.5,0,0,1,1,0.25,0.5,Calibration, x arm
10,1,0.5,2,4,0.125,0.25,A comb, 3 teeth
60,2,0,1,3,0.5,1,Mains
"""
TEETH = [[35.25, 36], [20.375, 20.75], [30.375, 30.75], [40.375, 40.75], [59.5, 61], [119, 122]]


@pytest.fixture
def read(tmp_path):
    def run(reader, text):
        (tmp_path / "list.txt").write_text(text)
        return reader(str(tmp_path / "list.txt"), remarks := Remarks()).tolist(), remarks

    return run


@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
def test_lines_and_combs(read, separator):
    found, remarks = read(read_notches, LINES.replace(",", separator))
    assert found == [*TEETH, [178.5, 183]]
    assert "lines and combs" in remarks.assumptions[0]
    assert not remarks.caveats


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINES + "7,3,0,1,2,0.1,0.1\n", "line 6.*kind"),
        (LINES + "7,1,0,5,2,0.1,0.1\n", "line 6.*first to last"),
        (LINES + "59.5,60.5\n", "line 6.*2 values"),
        (LINES + "0.01,1,0,1,1e9,0.001,0.001\n", "line 6.*limit"),
        ("frequency,width\n60,0.5\n", "line 2.*width"),
        ("59.5, 60.5, 119.5, 120.5, mains\n", "line 1: 119.5 to 120.5 may be a second notch"),
        ("20 21\n59.5 60.5 119.5 120.5 mains\n", "line 2.*second notch"),
        ("59.5,60.5,mains,119.5,120.5\n", "second notch"),
        ("59,5;60,5;119,5;120,5\n", "119.5 to 120.5"),
        ("59.5, 60.5, 60, 62\n", "60 to 62"),
        ("59.5, 60.5, 119.5-120.5\n", "second notch"),
        ("[59, 61] Hz, [119, 121] Hz\tmains\n", "119 to 121"),
        ("[59, 61] Hz\tmains, also [119, 121] Hz\n", "119 to 121"),
        ('{"notches": [[59.5, 60.5]]}', "is JSON.*low, high"),
        ("<html><body>404: 1 2</body></html>", "XML or HTML"),
    ],
    ids=lambda text: text[-18:],
)
def test_notch_lists_that_would_mislead_are_refused(read, text, message):
    with pytest.raises(StochpeError, match=message):
        read(read_notches, text)


@pytest.mark.parametrize(
    ("rest", "doubted"),
    [
        (", 60 Hz mains, see [1, 2]", False),
        (', "mains, 3, 4"', False),
        (", 60.0, 1.0, centre and width", False),
        (", 0.5, 60, half-width and centre", False),
        (", mains # 119.5, 120.5", False),
        (", mains, 0", True),
        (", 3, harmonics", True),
        (",True", False),
        (",False", True),
        (",1238166018,1253977218", True),
        (",see the logs, 48161, 48212", True),
    ],
)
def test_a_further_number_is_passed_over_only_if_it_says_nothing_new(read, rest, doubted):
    found, remarks = read(read_notches, f"59.5, 60.5{rest}\n")
    assert found == [[59.5, 60.5]]
    assert [one.code for one in remarks.caveats] == ["unread-column"] * doubted


@pytest.mark.parametrize(
    ("text", "expected", "doubted"),
    [
        (f"{T}.5 0.25 0.5\n{T + 9} 1 0\n", [[-0.25, 1.25], [8, 10]], False),
        (f"{T} {T + 5} {T + 20} {T + 30}\n", [[0, 5], [20, 30]], False),
        (f"[{T}, {T + 5}] [{T + 20}, {T + 30}]\n", [[0, 5], [20, 30]], False),
        (f"{T},1,1,checked\n", [[-2, 2]], False),
        (f"0 {T}\n", [[-T, 0]], False),
        (f"4 {T}\n", [[4 - T, 0]], True),
        (f"3 {T} {T + 5} 5\n", [[0, 5]], False),
        (f"{T} {T + 50} {T + 2}\n", [[0, 50]], False),
        (f"start,end,active\n{T},{T + 50},0\n", [[0, 50]], True),
        (f"{T} {T + 5} {T + 20}\n", [[0, 5]], True),
    ],
)
def test_layouts_of_a_veto_list(read, text, expected, doubted):
    found, remarks = read(read_vetoes, text)
    assert (np.array(found) - T).tolist() == expected
    assert bool(remarks.caveats) == doubted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{T} 4\n", "column 2 is no GPS time, but a width"),
        (f"4 {T}\n2 {T + 9}\n", "line 2.*column 1 is no GPS time"),
        (f"{T}000 {T}500\n", "not GPS times"),
        (f"{T}000 1 1\n", "GPS time in seconds"),
        (f"{T} 0 {T + 5} 0\n", "column 2 is no GPS time"),
        (f"{T} 1 1\n{T + 9} {T + 12} 3\n", "line 2.*gate"),
        (f"<?xml version='1.0'?>\n<LIGO_LW>\n0,0,{T},0,{T + 5},0\n</LIGO_LW>", "XML.*start, end"),
        (f"[[{T}, {T + 5}], [{T + 9}, {T + 12}]]", "JSON"),
        ("Nothing was found for this flag\n", "no rows"),
    ],
)
def test_veto_lists_that_would_mislead_are_refused(read, text, message):
    with pytest.raises(StochpeError, match=message):
        read(read_vetoes, text)


@pytest.mark.parametrize("reader", [read_notches, read_vetoes])
@pytest.mark.parametrize("text", ["", "# index start end\n\n", "start_time,end_time\n"])
def test_an_empty_list_removes_nothing_and_says_so(read, reader, text):
    found, remarks = read(reader, text)
    assert (found, len(remarks.caveats)) == ([], text == "")
    assert "nothing" in remarks.assumptions[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"# time frequency snr\n{T}.5 40 12\n", "neither intervals nor gates"),
        (f"start duration category\n{T} 10 1\n", "neither intervals nor gates"),
        (f"{T}.5 40 12\n{T + 3000}.5 1500 400\n", "line 2.*up to 64 s"),
    ],
)
def test_triggers_are_not_taken_for_gates(read, text, message):
    with pytest.raises(StochpeError, match=message):
        read(read_vetoes, text)


@pytest.mark.parametrize("flag", ["0", "False"])
def test_a_flag_is_not_taken_for_a_short_intervals_length(read, flag):
    _, remarks = read(read_vetoes, f"start,end,active\n{T},{T + 1},{flag}\n")
    assert "further columns" in remarks.caveats[0].text


def test_what_a_list_leaves_to_say_reaches_the_result(reduce, tmp_path, caplog):
    data = overlapping_run()
    (gates := tmp_path / "gates.txt").write_text(f"{GPS + 288.5} 0.25 0.5\n")
    (flagged := tmp_path / "notches.txt").write_text("100, 101, 7\n")
    store = reduce(data, veto=gates)
    assert_moments(store, data.drop_isel(time=[1, 2, 3]))
    assert "lists gates" in caplog.text
    found = stochpe.check(store)
    assert any("lists gates" in text for text in found["data"][0]["assumptions"])
    assert found["warnings"] == []
    for found in (warnings_of(store, notch=flagged), warnings_of(reduce(data, notch=flagged))):
        assert ["further columns" in text for text in found] == [True]


@pytest.mark.parametrize(
    "text",
    [
        'why,high,low\n"mains, first",{1},{0}\n',
        "# index f_min f_max\n0 {0} {1}\n",
        "end;start\n{1};{0}\n",
        ",name,start,stop\n0,a,{0},{1}\n",
        "# from start to end\n{0} {1}\n",
        "# columns: fmin fmax\n{0} {1} power\n",
        "# GPS, start, end\n{0}, {1}, glitch\n",
    ],
)
def test_titles_say_which_columns_are_the_edges(tmp_path, text):
    for read, edges in [(read_notches, [59.5, 60.5]), (read_vetoes, [1.24e9, 1.24e9 + 100])]:
        (tmp_path / "list").write_text(text.format(*edges))
        assert read(str(tmp_path / "list"), remarks := Remarks()).tolist() == [edges]
        assert not remarks.caveats


def test_an_infinite_low_edge_is_called_that(tmp_path):
    (path := tmp_path / "notches.txt").write_text("30, 31\ninf, 60\n")
    with pytest.raises(StochpeError, match=r"line 2 .*must be a finite frequency"):
        read_notches(str(path))
