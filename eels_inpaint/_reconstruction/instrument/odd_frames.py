"""Find the frames of a series that are as bright as the others, but show something else.

A frame may be out of focus, saturated, or of another place. Once the frames are registered, each is held out
and predicted from the two nearest in time, a and b:

    Xₖ − (Xₐ + X_b) / 2 = Σⱼ βⱼ Rⱼ + residual.

The regressors Rⱼ are all that may change without a mishap: the brightness, the position, the energy, and the
trend of the other frames. A frame is odd if its residual is far larger than theirs.
"""

import numpy as np
from scipy import ndimage

from ..._utils.types import TINY, Array
from .local_mean import image_gradients

_LEAST_FRAMES = 4  # with fewer, there is no majority
# In pixels. The reconstruction averages noise over about as much, and cannot average a mishap away.
_SMOOTHING = 1.0
# A frame does more harm than good once its own error is as large as its noise, which doubles its mean square.
# The limit is higher, since the frames of a sharp sample differ severalfold by where they lie within a pixel.
_TIMES_THE_OTHERS = 5.0
# A frame stays if it moves the mean of all by less than this fraction of the spectrum, rms. That is about
# the accuracy of a denoised spectrum at a high dose.
_HARMLESS = 2e-3


def find_odd_frames(images: Array, covered: Array, materials: Array, slope: Array) -> list[int]:
    """The indices of the odd frames.

    `images` (frames, ny, nx, coefficients) are the registered frames, and are smoothed in place. `covered`
    (frames, ny, nx) is true where each was measured. `materials` (ny, nx, maps) show what the sample is made
    of, and the matrix `slope` takes coefficients to those of the derivative along energy.
    """
    if len(images) < _LEAST_FRAMES:
        return []
    for image in images:
        ndimage.gaussian_filter(image, (_SMOOTHING, _SMOOTHING, 0), output=image)
    # Smoothing has spread the edge of each frame by about two pixels.
    covered = ndimage.minimum_filter(covered, (1, 5, 5), mode="nearest")
    sample = images.mean(axis=0)
    artefacts = [sample, sample @ slope, *image_gradients(sample)]
    materials = ndimage.gaussian_filter(materials, (_SMOOTHING, _SMOOTHING, 0))
    materials = np.insert(materials.reshape(sample[..., 0].size, -1), 0, 1, axis=1)
    to_materials = np.linalg.pinv(materials)

    def by_material(change: Array) -> Array:
        """The part of a change that is alike wherever a material is."""
        return (materials @ (to_materials @ change.reshape(len(materials), -1))).reshape(change.shape)

    def mean_square_residual(frame: int, among: list[int]) -> float:
        others = sorted(set(among) - {frame}, key=lambda other: abs(other - frame))
        nearest, second, farthest = (images[other] for other in (others[0], others[1], others[-1]))
        # After fast damage the later frames differ by little but noise. Averaging their difference over each
        # material removes that noise, and leaves the pattern of the damage as a regressor.
        trends = [by_material(nearest - second), by_material(nearest - farthest)]
        common = covered[[frame, others[0], others[1], others[-1]]].all(axis=0)
        if not common.any():
            return 0.0  # frames that do not overlap give no evidence against each other
        regressors = (*artefacts, nearest - second, *trends)
        design = np.column_stack([regressor[common].ravel() for regressor in regressors]).astype(float)
        difference = (images[frame] - (nearest + second) / 2)[common].ravel()
        coefficients = np.linalg.pinv(design.T @ design, 1e-12) @ (design.T @ difference)
        return float(np.mean((difference - design @ coefficients) ** 2))

    # An odd frame spoils its neighbours' predictions too, so the worst is judged by the others without it.
    kept = list(range(len(images)))
    squares = [mean_square_residual(frame, kept) for frame in kept]
    least = (_HARMLESS * len(images)) ** 2 * np.mean(sample**2) + TINY
    while len(kept) >= _LEAST_FRAMES and (worst := max(squares)) > least:
        others = [frame for frame in kept if frame != kept[int(np.argmax(squares))]]
        squares = [mean_square_residual(frame, others) for frame in others]
        if worst <= _TIMES_THE_OTHERS * np.quantile(squares, 0.75):
            break
        kept = others
    return sorted(set(range(len(images))) - set(kept))
