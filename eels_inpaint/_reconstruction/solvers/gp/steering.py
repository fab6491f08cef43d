"""The old home of two operators that are now in `grid`."""

from ..grid import blur, slopes

__all__ = ["blur", "slopes"]
