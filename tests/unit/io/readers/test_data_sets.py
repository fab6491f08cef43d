"""The list of a file's data sets, the choice by role, and files of one spectrum."""

import hyperspy.api as hs
import numpy as np
import pytest
import rsciio.nexus

from eels_inpaint._io.readers import files

ENERGIES = 280 + 0.25 * np.arange(8)
COUNTS = np.array([900.0, 850, 810, 790, 1500, 1400, 1320, 1250])


def spectra(title, grid, offset):
    signal = hs.signals.Signal1D(np.ones((*grid, 8)), metadata={"General": {"title": title}})
    for axis, name in zip(signal.axes_manager._axes[::-1], "Exy", strict=False):
        axis.name = name
        axis.units = "eV" if name == "E" else "nm"
    signal.axes_manager[-1].offset = offset
    return signal


SURVEY = hs.signals.Signal2D(np.ones((6, 6)), metadata={"General": {"title": "survey"}})
CORE = spectra("core", (3, 4), 400)
LOW = spectra("low", (3, 4), -2)
ONE_CORE = spectra("one core", (), 400)
ONE_LOW = spectra("one low", (), -2)


@pytest.mark.parametrize(
    ("held", "role", "title"),
    [
        ([SURVEY, CORE, ONE_LOW], "map", "core"),
        ([SURVEY, ONE_CORE], "map", "one core"),
        ([SURVEY, LOW, CORE], "core loss", "core"),
        ([SURVEY, LOW], "core loss", "low"),
        ([ONE_LOW, ONE_CORE], "core loss", "one core"),
        ([ONE_LOW, CORE, LOW], "low loss", "low"),
        ([CORE, ONE_LOW], "low loss", "one low"),
        ([CORE, SURVEY], "image", "survey"),
        ([CORE, ONE_CORE, SURVEY], "spectrum", "one core"),
    ],
)
def test_each_role_finds_its_data_set(held, role, title):
    assert files.choose_data_set(files._describe_all(held), role, "a.dm4").title == title


@pytest.mark.parametrize(
    ("held", "role", "message"),
    [
        ([LOW, CORE], "map", "several spectrum-images. Pick one with `select`"),
        ([LOW, CORE, CORE], "core loss", "several spectrum-images"),
        ([SURVEY, hs.signals.Signal1D(np.ones(6))], "map", "no spectrum-image, only 0: 'survey'"),
        ([CORE], "low loss", "no spectra whose axis includes zero loss"),
        ([ONE_LOW, ONE_CORE], "spectrum", "several spectra"),
    ],
)
def test_a_role_that_none_or_several_fit_is_refused(held, role, message):
    with pytest.raises(ValueError, match=message):
        files.choose_data_set(files._describe_all(held), role, "a.dm4")


def test_a_dual_eels_file_is_listed_and_opened_by_role(tmp_path):
    path = tmp_path / "dual.nxs"
    rsciio.nexus.file_writer(str(path), [CORE._to_dictionary(), LOW._to_dictionary()])
    core, low = files.find_dual_eels(files.list_data_sets(path))
    assert (core.grid, core.first_energy, low.first_energy) == ((3, 4), 400, -2)
    for role, offset in (("core loss", 400), ("low loss", -2)):
        assert files.open_signal(path, lazy=False, role=role).axes_manager[-1].offset == offset


@pytest.mark.parametrize("step", [1, -1], ids=["rising", "falling"])
@pytest.mark.parametrize(("header", "unit"), [("", "eV"), ("Energy (keV),Counts", "keV")])
def test_two_columns_of_text_open_as_one_spectrum(tmp_path, header, unit, step):
    path = tmp_path / "standard.csv"
    np.savetxt(path, np.c_[ENERGIES, COUNTS][::step], delimiter=",", header=header, comments="")
    (signal,) = files.open_together(path)
    np.testing.assert_array_equal([signal.axes_manager[0].axis, signal.data], [ENERGIES, COUNTS])
    assert signal.axes_manager[0].units == unit
    assert files.source_file(signal) == str(path.resolve())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0, 1, 2, 4, 5, 6, 7], "not evenly spaced: 281 follows 280.5"),
        ([0, 1, 2, 2, 3, 4, 5], "not evenly spaced: 280.5 follows 280.5"),
        ([0, 5, 2, 7, 4], "give it as `scan`"),
    ],
)
def test_text_without_an_even_energy_axis_is_refused(tmp_path, rows, message):
    np.savetxt(tmp_path / "a.txt", np.c_[ENERGIES, COUNTS][rows])
    with pytest.raises(ValueError, match=message):
        files.open_signal(tmp_path / "a.txt", lazy=False)


def test_an_msa_file_is_held_to_the_length_that_it_states(tmp_path):
    def open_with(rows):
        header = "#FORMAT : EMSA/MAS Spectral Data File\n#NPOINTS : 8\n#DATATYPE : Y\n#SPECTRUM : \n"
        (tmp_path / "a.msa").write_text(header + "\n".join(rows))
        return files.open_signal(tmp_path / "a.msa", lazy=False)

    rows = [f"{count:.1f}," for count in COUNTS]
    np.testing.assert_array_equal(open_with(rows).data, COUNTS)
    with pytest.raises(ValueError, match="16 values, but its header states 8"):
        open_with([row.replace(".", ",") for row in rows])
    with pytest.warns(UserWarning, match="only 5 of the 8"):
        open_with(rows[:5])
    with pytest.raises(ValueError, match="holds no spectrum"):
        open_with([])
