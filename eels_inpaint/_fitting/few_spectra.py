"""The fit of one spectrum, or of a map too small to reconstruct: the measured spectra with their noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._io import cubes
from .._io.acquisition import Acquisition
from .._reconstruction.few_spectra import MIN_CHANNELS, keep_spectra
from .._reconstruction.inputs import Settings
from .._reconstruction.model import MIN_MEASURED
from .._reconstruction.subspace.spectra import require_finite
from .._utils.warnings import recording
from . import bad_channels, record
from .state import FitState


def has_few_spectra(acquisition: Acquisition) -> bool:
    """Whether it is a map of spectra without gaps that is too small for any method."""
    return acquisition.energy is not None and acquisition.mask.size < MIN_MEASURED and acquisition.mask.all()


def fit_few_spectra(acquisition: Acquisition, settings: Settings, warned: Sequence[str]) -> FitState:
    """Keep the spectra as they are. `warned` has the warnings that were given as they were read."""
    channels = acquisition.shape[-1]
    if channels < MIN_CHANNELS:
        raise ValueError(
            f"Fewer than {MIN_MEASURED} spectra show their noise only along the energy axis. That takes "
            f"{MIN_CHANNELS} channels, and these have {channels}."
        )
    spectra = cubes.computed(acquisition.cube).reshape(-1, channels).astype(float)
    # So few spectra cannot tell a faulty channel from a sharp line, so none is sought.
    bridging = bad_channels.bridging_for(acquisition, spectra, settings.bad_channels, search=False)
    if bridging is not None:
        spectra = bridging(spectra, np.arange(len(spectra)))
    require_finite(spectra)
    with recording() as notes:
        details = bad_channels.report(acquisition, bridging, settings.bad_channels)
    factors = keep_spectra(spectra, None if bridging is None else bridging.errors)
    details |= record.baseline_record(channels) | {"few_spectra": True, "noise": "roughness"}
    return FitState(
        template=acquisition.detached(),
        stored=factors if settings.errors else replace(factors, errors=None),
        mask=acquisition.mask.copy(),
        order=None,
        timed=True,
        record=record.settings_record(settings, details, [*warned, *notes]),
        traces={"time": np.arange(len(spectra))},
        dtype=cubes.float_type(acquisition.cube),
        lazy=acquisition.lazy,
    )
