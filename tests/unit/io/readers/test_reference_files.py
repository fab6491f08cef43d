"""Reference spectra in text files, as people save them."""

import numpy as np
import pytest

from eels_inpaint._io.readers.spectrum_files import read_spectrum

ENERGIES, COUNTS = 635 + 0.5 * np.arange(6), np.array([700, 1100, 6100, 2300, 1400, 1200])


def read(tmp_path, row, header="", column="", counts=COUNTS):
    lines = [row.format(e=e, n=n, i=i) for i, (e, n) in enumerate(zip(ENERGIES, counts, strict=True))]
    (tmp_path / "a.txt").write_text("\n".join([header, *lines]))
    return read_spectrum(tmp_path / "a.txt", "It", column)


@pytest.mark.parametrize(
    ("row", "header"),
    [
        ("{e:.3f} {n}", ""),
        ("{e:.3f};{n}", ""),
        ("{e:.3f},{n:.3f}", ""),
        ("{e} {n} 3.5 good", ""),
        ('{e},{n},"1,200"', ""),
        ("{i},{e},{n},7", ""),
        ("{n},{e}", "Counts,Energy (eV)"),
        ("{n} 2 {e}", "Intensity (counts) Error Energy (eV)"),
        ("{e},9,{n}", "Energy loss,Background,Intensity"),
        ("{e};9;{n};3", "E;Mn2+;Mn3+;Mn3+ std"),
    ],
)
def test_the_energy_and_the_intensity_are_found(tmp_path, row, header):
    energies, counts, unit = read(tmp_path, row, header, "Mn3+")
    np.testing.assert_array_equal([energies, counts], [ENERGIES, COUNTS])
    assert unit == ("eV" if "eV" in header else "")


@pytest.mark.parametrize("counts", [COUNTS, COUNTS + 1000])
@pytest.mark.parametrize("row", ['{e:.1f},"{n:,}"', '{e:.3f},"{n:,}"', "{e:.0f};{n:,}"])
def test_thousands_separators_are_refused_with_their_line(tmp_path, row, counts):
    with pytest.raises(ValueError, match=f"line {2 + (counts[0] < 1000)}: .* thousands separator"):
        read(tmp_path, row, counts=counts)


def test_columns_that_could_each_be_the_spectrum_are_refused(tmp_path):
    with pytest.raises(ValueError, match="Name the reference as its column is headed"):
        read(tmp_path, "{e},{n},4", "Energy,MnO,MnO2", "Mn2+")


def test_a_named_column_without_values_is_not_replaced_by_its_neighbour(tmp_path):
    with pytest.raises(ValueError, match="no values in its column Mn3"):
        read(tmp_path, "{e},{n},", "Energy,Mn2+,Mn3+", "Mn3+")


def test_a_value_that_is_not_finite_is_refused_with_its_line(tmp_path):
    with pytest.raises(ValueError, match="line 4: a value is not finite"):
        read(tmp_path, "{e},{n}", counts=np.where(COUNTS > 6000, np.nan, COUNTS))
