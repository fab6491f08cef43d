import struct

import hyperspy.api as hs
import numpy as np

import eels_inpaint as ei


def random_mask(shape, ratio, seed=0):
    return ei.scans.uniform(shape, ratio, random_state=seed).mask


def partial_of(cube, mask):
    return ei.PartialEELSSpectrum.from_signal(hs.signals.Signal1D(cube), mask=mask)


def with_noise(cube, snr, seed=0):
    deviation = np.sqrt(np.mean(cube**2) * 10 ** (-snr / 10))
    return cube + deviation * np.random.default_rng(seed).standard_normal(cube.shape)


def mixture(share, channels=60):
    """Two smooth spectra, mixed in the proportions of a map."""
    energy = np.linspace(0, 1, channels)
    first, second = np.exp(-2 * energy), 0.4 + np.exp(-(((energy - 0.5) / 0.1) ** 2))
    return share[..., None] * first + (1 - share[..., None]) * second


def lattice(shape=(56, 64)):
    y, x = np.indices(shape)
    return 0.5 + 0.22 * np.cos(1.1 * x + 0.3 * y) + 0.22 * np.cos(1.2 * y - 0.2 * x)


def gap_error(truth, estimate, mask):
    """The squared error in the gaps; the mean spectrum scores 1."""
    hidden = truth[~mask]
    return np.sum((estimate[~mask] - hidden) ** 2) / np.sum((hidden - hidden.mean(axis=0)) ** 2)


def write_dm3(path, *arrays):
    """The least that a Digital Micrograph 3 file needs to hold these arrays, as float32."""

    def entry(name, value):
        label = struct.pack(">H", len(name)) + name.encode()
        if isinstance(value, dict):
            return b"\x14" + label + group(value)
        if isinstance(value, str):
            return (
                b"\x15"
                + label
                + b"%%%%"
                + struct.pack(">4I", 3, 20, 4, len(value))
                + value.encode("utf-16-le")
            )
        if isinstance(value, np.ndarray):
            return (
                b"\x15"
                + label
                + b"%%%%"
                + struct.pack(">4I", 3, 20, 6, value.size)
                + value.astype("<f4").tobytes()
            )
        return b"\x15" + label + b"%%%%" + struct.pack(">2I", 1, 3) + struct.pack("<i", value)

    def group(tags):
        entries = (entry("" if isinstance(name, int) else name, value) for name, value in tags.items())
        return struct.pack(">BBI", 0, 0, len(tags)) + b"".join(entries)

    def image(array):
        calibrations = {
            "Dimension": {axis: {"Origin": 0, "Scale": 1, "Units": ""} for axis in range(array.ndim)},
            "Brightness": {"Origin": 0, "Scale": 1, "Units": ""},
        }
        sizes = dict(enumerate(array.shape[::-1]))
        data = {"Calibrations": calibrations, "Data": array, "DataType": 2, "Dimensions": sizes}
        return {"ImageData": data, "ImageTags": {"Version": 1}}

    body = group({"ImageList": {number: image(array) for number, array in enumerate(arrays)}})
    path.write_bytes(struct.pack(">3I", 3, len(body), 1) + body + bytes(8))
