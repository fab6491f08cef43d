"""What was typed into a field."""


def typed_path(text: str) -> str:
    """Windows copies a path with quotes about it."""
    return text.strip().strip('"')


def number(text: str, what: str) -> float:
    try:
        return float(text.strip().replace(",", "."))
    except ValueError:
        raise ValueError(f"{what} must be a number, not {text!r}.") from None
