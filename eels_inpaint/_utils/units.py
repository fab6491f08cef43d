"""Units of length and energy, as files spell them."""

import unicodedata

#: Each unit's size in nm, and in eV.
NANOMETRES = {"pm": 1e-3, "Å": 0.1, "nm": 1.0, "µm": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9}
ELECTRONVOLTS = {"meV": 1e-3, "eV": 1.0, "keV": 1e3}

# From each spelling, in lower case and in the singular, to the standard one.
_LENGTHS = {unit.casefold(): unit for unit in NANOMETRES} | {"um": "µm", "micron": "µm", "angstrom": "Å"}
_LENGTHS |= {
    prefix + metre: unit
    for prefix, unit in (("pico", "pm"), ("nano", "nm"), ("micro", "µm"), ("milli", "mm"), ("", "m"))
    for metre in ("metre", "meter")
}
_ENERGIES = {unit.casefold(): unit for unit in ELECTRONVOLTS}


def length_unit(text: str) -> str | None:
    """Return the key of `NANOMETRES` that a file's unit stands for, or None if it is no length."""
    spelling = unicodedata.normalize("NFC", text).strip().casefold()
    if len(spelling) > 2:  # "microns" is a plural, but "ms" is a time
        spelling = spelling.removesuffix("s")
    return _LENGTHS.get(spelling)


def energy_unit(text: str) -> str | None:
    """Return the key of `ELECTRONVOLTS` that a file's unit stands for, or None if it is none of them."""
    if text.strip() == "MeV":  # in lower case it would pass for meV
        return None
    return _ENERGIES.get(text.strip().casefold())
