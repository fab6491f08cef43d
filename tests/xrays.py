"""An X-ray map of four phases, with one count in an average spectrum."""

import numpy as np
from helpers import random_mask

import eels_inpaint as ei

SHAPE = (48, 48)
MAPS = np.moveaxis(ei.data.sample(SHAPE, 8).abundances.data, 0, -1)
CHANNELS = np.arange(240)
LINES = ((1, {30: 3}), (1.5, {30: 3, 70: 2}), (2, {30: 6, 110: 1}), (4, {150: 5, 190: 6}))
XRAYS = MAPS @ [
    0.05 * level * np.exp(-CHANNELS / 150)
    + sum(height * np.exp(-((CHANNELS - at) ** 2) / 14) for at, height in lines.items())
    for level, lines in LINES
]
XRAYS /= XRAYS.sum(axis=-1).mean()
MASK = random_mask(SHAPE, 0.5)


WINDOWS = [(20, 40), (60, 80), (100, 120), (180, 200), (205, 240)]


def sums(cube):
    return np.array([cube[..., start:stop].sum(axis=-1) for start, stop in WINDOWS])
