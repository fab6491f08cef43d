"""What a fit starts from: each signal's measurements, and the settings that all share."""

from typing import Any, NamedTuple

from .._utils.types import Array
from .instrument.channel_interpolation import Bridging
from .instrument.scan_path import ScanPath
from .solvers.base import Method
from .subspace.spectra import Spectra


class Measured(NamedTuple):
    spectra: Spectra  # with any bad channels bridged
    scan_path: ScanPath
    losses: Array | None  # its energies in eV, if they may be energy losses
    is_eels: bool
    guide: Array | None
    bridging: Bridging | None = None
    denoised: bool = False  # whether the spectra came without noise


class Settings(NamedTuple):
    method: Method
    options: dict[str, Any]
    correct: tuple[str, ...]  # the flaws to look for
    errors: bool
    random_state: int
    calibrate_energy: bool = False
    #: (n, 2) windows of channels that are known to be bad, beside those that are found. None seeks none.
    bad_channels: Array | None = None
    rejects_frames: bool = True  # whether the bad frames of a series are left out
    residuals: bool = True  # whether to keep them. Only views need them, and no cube does
