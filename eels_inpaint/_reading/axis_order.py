"""The axis in eV is the energy, wherever a file has it."""

from typing import Any

from .._support.units import energy_unit, length_unit


def with_energy_last(signal: Any) -> Any:
    """As (frames, y, x, energy), as far as the units tell. Any other signal stays as it is."""
    manager = signal.axes_manager
    axes = [*manager.navigation_axes[::-1], *manager.signal_axes[::-1]]
    energies = [axis for axis in axes if energy_unit(str(axis.units))]
    if len(energies) != 1 or len(axes) < 2:
        return signal
    others = [axis for axis in axes if axis is not energies[0]]
    if sum(bool(length_unit(str(axis.units))) for axis in others) == 2:
        others.sort(key=lambda axis: bool(length_unit(str(axis.units))))
    if manager.signal_dimension == 1 and [*others, *energies] == axes:
        return signal
    return signal.transpose(signal_axes=energies, navigation_axes=others[::-1])
