"""Units of length and energy, as files spell them."""

import unicodedata

NANOMETRES = {"pm": 1e-3, "Å": 0.1, "nm": 1.0, "µm": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9}
ELECTRONVOLTS = {"meV": 1e-3, "eV": 1.0, "keV": 1e3}

_LENGTHS = {unit.casefold(): unit for unit in NANOMETRES} | {"um": "µm", "micron": "µm", "angstrom": "Å"}
_LENGTHS |= {
    prefix + metre: unit
    for prefix, unit in (("pico", "pm"), ("nano", "nm"), ("micro", "µm"), ("milli", "mm"), ("", "m"))
    for metre in ("metre", "meter")
}
_ENERGIES = {unit.casefold(): unit for unit in ELECTRONVOLTS}


def length_unit(text: str) -> str | None:
    return _LENGTHS.get(unicodedata.normalize("NFC", text).strip().casefold().removesuffix("s"))


def energy_unit(text: str) -> str | None:
    return None if text == "MeV" else _ENERGIES.get(text.strip().casefold())
