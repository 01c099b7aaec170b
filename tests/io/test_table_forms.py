"""Every kind of table gives the same answer in each form in which it may be saved."""

import bz2
import gzip
import lzma

import healpy
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import stochpe
from stochpe import Component, Model, StochpeError
from stochpe.io.columns import parse_columns
from stochpe.physics.grid import Grid
from stochpe.segments.formats.simulation_settings import load_curve

from helpers import amplitude, power_law, warnings_of, write_spectrum

FREQUENCY = np.arange(19.0, 122.0)
OMEGA = 1e-9 * (1 + np.sin(FREQUENCY / 9) ** 2)
ELL = np.arange(1.0, 31.0)
C_ELL = 2 + np.cos(ELL)


def text(path, table, header=True, **options):
    table.to_csv(path, header=header, **{"index": False} | options)


def packed(module):
    return lambda path, table: path.write_bytes(module.compress(table.to_csv(index=False).encode()))


def with_numpy(save):
    def write(path, table):
        with path.open("wb") as file:
            save(file, table)

    return write


def logarithms(path, table):
    axis = table.columns[0]
    logs = {f"log10({name})": np.log10(abs(table[name])) for name in table.columns[1:]}
    text(path, pd.DataFrame({axis: table[axis], **logs}))


FORMS = {
    "untitled": lambda path, table: text(path, table, False, sep=" "),
    "descending": lambda path, table: text(path, table[::-1]),
    "shuffled": lambda path, table: text(path, table.sample(frac=1, random_state=0), sep="\t"),
    "columns reversed": lambda path, table: text(path, table[table.columns[::-1]]),
    "further columns": lambda path, table: text(path, table.assign(upper=7.0, note="fine")),
    "rows numbered": lambda path, table: text(path, table, index=True),
    "decimal commas": lambda path, table: text(path, table, sep=";", decimal=","),
    "logarithms": logarithms,
    "gzip": packed(gzip),
    "bzip2": packed(bz2),
    "xz": packed(lzma),
    "npy": with_numpy(lambda file, table: np.save(file, table.to_numpy())),
    "npy in rows": with_numpy(lambda file, table: np.save(file, table.to_numpy().T)),
    "records": with_numpy(lambda file, table: np.save(file, table.to_records(index=False))),
    "npz": with_numpy(lambda file, table: np.savez(file, **table[table.columns[::-1]])),
    "fits": lambda path, table: Table.from_pandas(table).write(path, format="fits"),
}


def ratio(store, component, **values):
    return stochpe.Likelihood(store, Model(component)).log_likelihood_ratio(values)


def tabulated(path, **settings):
    spectrum = {"kind": "table", "file": path, **settings}
    return Component(sky="isotropic", spectrum=spectrum, epsilon=1e-7)


def field(path, **settings):
    sky = {"kind": "gaussian-field", "file": path, **settings}
    return Component(sky=sky, spectrum={"kind": "power-law", "alpha": 0}, epsilon=1e-7)


def noise(path, **settings):
    return load_curve({"asd": path, **settings}, path.parent, Grid(20, 1, 50))(FREQUENCY[1:-1])


KINDS = {
    "spectrum": (
        {"f": FREQUENCY, "Omega": OMEGA},
        lambda store, path: ratio(store, tabulated(path)),
    ),
    "power": ({"l": ELL, "C_l": C_ELL}, lambda store, path: ratio(store, field(path))),
    "noise": ({"f": FREQUENCY, "asd": 1e-14 * OMEGA}, lambda _, path: noise(path)),
    "magnetic": (
        {"f": FREQUENCY, "M": 1e49 * OMEGA},
        lambda store, path: ratio(
            store, Component(magnetic={"file": {"HL": path}, "kappa": 1, "beta": 2})
        ),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_form_is_read_as_the_plain_table(network, tmp_path, kind):
    columns, answer = KINDS[kind]
    table = pd.DataFrame(columns)
    np.savetxt(tmp_path / "plain", table)
    expected = answer(network, tmp_path / "plain")
    assert np.all(expected)
    for name, save in FORMS.items():
        save(tmp_path / name, table)
        assert answer(network, tmp_path / name) == pytest.approx(expected, rel=1e-9, abs=0), name


@pytest.mark.parametrize("form", sorted(FORMS.keys() - {"logarithms", "fits"}))
def test_each_form_of_a_measured_spectrum_with_its_mask(reduce, tmp_path, form):
    random = np.random.default_rng(0)
    frequency, estimate, sigma = write_spectrum(path := tmp_path / "HL", random.normal(size=40))
    used = np.arange(40) % 7 > 0
    estimate[~used] = 1
    FORMS[form](
        path, pd.DataFrame({"f": frequency, "C": estimate, "sigma": sigma, "mask": 1 * used})
    )
    weight = used / sigma**2
    expected = np.average(estimate, weights=weight), weight.sum() ** -0.5
    store = reduce(path, 0)
    assert amplitude(store, power_law()) == pytest.approx(expected, rel=1e-9, abs=0)
    assert not warnings_of(store)


@pytest.mark.parametrize(
    ("titles", "columns", "doubted"),
    [
        ("f S_h", [FREQUENCY, 1e-36 * OMEGA / FREQUENCY**3], True),
        ("f h_c", [FREQUENCY, OMEGA**0.5 / FREQUENCY], True),
        ("f[kHz] Omega", [FREQUENCY / 1000, OMEGA], False),
        ("ln(f) ln(Omega)", np.log([FREQUENCY, OMEGA]), False),
        ("l l(l+1)C_l/2pi", [ELL, ELL * (ELL + 1) * C_ELL / (2 * np.pi)], True),
        ("ell D_ell", [ELL, ELL * (ELL + 1) * C_ELL / (2 * np.pi)], True),
        ("f Omega\n[kHz] [1]", [FREQUENCY / 1000, OMEGA], False),
        ("l Dl_TT", [ELL, ELL * (ELL + 1) * C_ELL / (2 * np.pi)], True),
        ("l ell*(ell+1)*C_ell/(2*np.pi)", [ELL, ELL * (ELL + 1) * C_ELL / (2 * np.pi)], True),
        ("l l(l+1)C_l^{GW}(f)/2pi", [ELL, ELL * (ELL + 1) * C_ELL / (2 * np.pi)], True),
        ("l [l(l+1)C_l/2pi]^(1/2)", [ELL, (ELL * (ELL + 1) * C_ELL / (2 * np.pi)) ** 0.5], True),
        ("l sqrt(C_l)", [ELL, C_ELL**0.5], True),
    ],
)
def test_a_title_is_obeyed(network, tmp_path, titles, columns, doubted):
    kind, read = ("power", field) if len(columns[0]) == ELL.size else ("spectrum", tabulated)
    np.savetxt(tmp_path / "plain", pd.DataFrame(KINDS[kind][0]))
    np.savetxt(tmp_path / "titled", np.transpose(columns), header=titles)
    likelihood = stochpe.Likelihood(network, Model(read(tmp_path / "titled")))
    assert likelihood.log_likelihood_ratio({}) == pytest.approx(
        ratio(network, read(tmp_path / "plain"))
    )
    assert ("is taken to" in str(likelihood.meta_data["warnings"])) == doubted


@pytest.mark.parametrize("kind", KINDS)
def test_a_comment_is_not_taken_for_titles(network, tmp_path, kind):
    columns, answer = KINDS[kind]
    np.savetxt(tmp_path / "plain", pd.DataFrame(columns))
    expected = answer(network, tmp_path / "plain")
    for comment in [
        *("Model LN2", "model ln-parabola", "ET LNGS", "LNGS site", "kHz detector"),
        *("aLIGO logbook", "Time averaged", "Frequency spectrum, log sampled", "freq/1Hz value"),
        *("scale invariant: l(l+1)C_l = const", "C_l = A / (l(l+1))", "Multiply by l(l+1)/2pi"),
    ]:
        np.savetxt(tmp_path / "commented", pd.DataFrame(columns), header=comment)
        assert np.all(answer(network, tmp_path / "commented") == expected), comment


@pytest.mark.parametrize("title", ["Omega/f^3", "sqrt(Omega)", "Omega^2"])
def test_a_function_of_omega_is_refused(tmp_path, title):
    np.savetxt(tmp_path / "table", np.c_[FREQUENCY, OMEGA], header=f"f {title}")
    with pytest.raises(StochpeError, match="function of Omega"):
        Model(tabulated(tmp_path / "table"))


def test_column_chooses_among_several(network, tmp_path):
    np.savetxt(tmp_path / "plain", np.c_[FREQUENCY, OMEGA])
    np.savetxt(path := tmp_path / "models", np.c_[FREQUENCY, OMEGA**2, OMEGA], header="f BNS BBH")
    expected = ratio(network, tabulated(tmp_path / "plain"))
    for column in ("BBH", "bbh", 2):
        assert ratio(network, tabulated(path, column=column)) == expected
    for column, words in [(None, r"1 \(BNS\), 2 \(BBH\)"), (0, "count from 0"), ("BHB", "BBH")]:
        with pytest.raises(StochpeError, match=words):
            Model(tabulated(path, column=column))


def test_healpys_own_file_of_power(network, tmp_path):
    np.savetxt(tmp_path / "plain", np.c_[ELL, C_ELL])
    healpy.write_cl(tmp_path / "cl.fits", np.append(0, C_ELL))
    assert ratio(network, field(tmp_path / "cl.fits")) == ratio(network, field(tmp_path / "plain"))


def test_a_xylophone_gives_its_interferometers_together(tmp_path):
    low, high = 1e-24 * FREQUENCY / 30, 1e-24 * 30 / FREQUENCY
    both = (low**-2 + high**-2) ** -0.5
    np.savetxt(path := tmp_path / "ET", np.c_[FREQUENCY, high, both, low])
    np.testing.assert_allclose(noise(path), both[1:-1] ** 2)
    np.testing.assert_allclose(noise(path, column=3), low[1:-1] ** 2)


@pytest.mark.parametrize("titles", ["f Im(C) sigma", "f snr sigma", "f C/sigma sigma"])
def test_a_column_that_is_no_estimate_is_refused(tmp_path, titles):
    write_spectrum(tmp_path / "HL", np.random.default_rng(0).normal(size=40), title=titles)
    with pytest.raises(StochpeError, match=r"is not C\(f\)"):
        stochpe.info(tmp_path / "HL")


def test_a_mask_with_no_values_is_refused(tmp_path):
    write_spectrum(
        tmp_path / "HL", np.random.default_rng(0).normal(size=40), title="f C sigma mask"
    )
    with pytest.raises(StochpeError, match="'mask' has no values"):
        stochpe.info(tmp_path / "HL")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("20 1 2x\n21 1 2\n22 1 2\n", 1),
        ("20 1\n21 1 2\n22 1 2\n", 1),
        ("20 1 2\n21 1\n22 1 2\n", 2),
    ],
)
def test_the_row_that_is_blamed_is_the_odd_one(text, line):
    with pytest.raises(StochpeError, match=f"^table, line {line} "):
        parse_columns(text, "table", "frequency, C, sigma", 10)
