"""Where a window and its background belong, given the onsets of the edges."""

from collections.abc import Sequence

Span = tuple[float, float]

# As shares of the onset, so that they hold in any unit.
_CLEAR = 0.012  # before an onset, where the edge has not begun
_WIDTH = 0.1  # of a window, and of the stretch in which an edge still counts as that window's
_FINE_STRUCTURE = 0.05  # after an earlier onset, where no background is smooth


def window_at(onset: float, onsets: Sequence[float], limits: Span) -> Span:
    later = [own * (1 - _CLEAR) for own in onsets if own > onset * (1 + _FINE_STRUCTURE / 2)]
    return max(onset, limits[0]), min(onset * (1 + _WIDTH), limits[1], *later)


def _rise(window: Span, onsets: Sequence[float]) -> float:
    """The energy by which a background must have ended."""
    near = [own for own in onsets if window[0] * (1 - _WIDTH) <= own <= sum(window) / 2]
    return min(window[0], max(near) * (1 - _CLEAR)) if near else window[0]


def background_before(window: Span, background: Span, onsets: Sequence[float], limits: Span) -> Span:
    """The same background if it still lies just before the window, and else one that does."""
    end, width = _rise(window, onsets), background[1] - background[0]
    if 0 <= end - background[1] <= width / 2 and not edge_between(window, background, onsets):
        return background
    width = max(width, _WIDTH * end) if onsets else width
    earlier = [own * (1 + _FINE_STRUCTURE) for own in onsets if own < end]
    start = max(end - width, limits[0], *(min(own, end * (1 - 2 * _CLEAR)) for own in earlier))
    return (start, end) if start < end else background


def background_after(window: Span, background: Span, limits: Span) -> Span:
    width = background[1] - background[0]
    stays = 0 <= background[0] - window[1] <= width / 2 or window[1] >= limits[1]
    return background if stays else (window[1], min(window[1] + width, limits[1]))


def edge_between(window: Span, background: Span, onsets: Sequence[float]) -> float | None:
    """The onset of an edge that a power law from this background would add to the window's own."""
    return next(
        (own for own in onsets if background[0] < own < max(_rise(window, onsets), background[1])), None
    )
