"""What the steps of `pipeline` hand to each other: the measurements, the settings, and a prepared signal."""

from typing import Any, NamedTuple

from .._utils.types import Array
from .instrument.calibration import Calibration
from .instrument.channel_interpolation import ChannelInterpolator
from .instrument.corrections import Corrections
from .instrument.damage import Damage
from .instrument.scan_path import ScanPath
from .solvers.base import Method
from .subspace.spectra import Spectra
from .subspace.subspace import Subspace


class Measured(NamedTuple):
    """One signal's measurements. Each is a *row*: one spectrum, with the place and the time of its visit."""

    spectra: Spectra  # (rows, channels), with any bad channels already interpolated
    scan_path: ScanPath
    losses: Array | None  # (channels,) the energies in eV, if they may be energy losses
    is_eels: bool
    guide: Array | None  # (ny, nx) an image of the whole field
    interpolator: ChannelInterpolator | None = None  # of the bad channels, if there are any
    denoised: bool = False  # whether the spectra came without noise


class Settings(NamedTuple):
    """The checked settings of one call, which all its signals share."""

    method: Method
    options: dict[str, Any]  # every option of the method, with the defaults filled in
    correct: tuple[str, ...]  # the names of the artefacts to seek and undo
    errors: bool  # whether to compute error bars
    random_state: int
    calibrate_energy: bool = False
    #: (n, 2) windows of channels that are known to be bad, beside those that are found. None seeks none.
    bad_channels: Array | None = None
    rejects_frames: bool = True  # whether the bad frames of a series are left out
    residuals: bool = True  # whether to keep the residuals, which only the views of a fit need
    #: Whether the result is a time series. A change of the sample is then what is wanted, so no frames are
    #: averaged or left out, and no damage is undone.
    resolves_time: bool = False


class Prepared(NamedTuple):
    """A signal, with all that is known of it before its maps are solved."""

    signal: Measured  # without the frames that were left out, and without its beam damage
    raw: Subspace  # of those spectra, before the instrument's artefacts are undone
    calibration: Calibration | None  # None if no artefact was sought
    damage: Damage | None = None  # the law by which the damage was undone
    sample_changes: bool = False  # whether the sample changes in a way that stays in the result

    @property
    def corrections(self) -> Corrections:
        """What the instrument did to each row; nothing, if that was not sought."""
        if self.calibration is None:
            return Corrections.none(len(self.signal.scan_path))
        return self.calibration.corrections
