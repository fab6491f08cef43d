"""Users' text, for formats that hold only some characters."""

import re
import unicodedata

_SPELLED = str.maketrans({"μ": "u", "λ": "lambda", "−": "-", "×": "x", "°": "deg", "Å": "Angstrom"})


def one_line(text: object) -> str:
    """An axis without a name or a unit has something that is no text."""
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text).strip() if isinstance(text, str) else ""


def ascii_text(text: object) -> str:
    plain = unicodedata.normalize("NFKD", unicodedata.normalize("NFKC", one_line(text)).translate(_SPELLED))
    return (
        "".join(letter for letter in plain if not unicodedata.combining(letter))
        .encode("ascii", "replace")
        .decode()
    )


def latin_text(text: object) -> str:
    letters = unicodedata.normalize("NFC", one_line(text)).replace("μ", "µ")
    return "".join(letter if ord(letter) < 256 else ascii_text(letter) for letter in letters)
