"""Diseases, painted into a healthy scan at 1 mm. They share no code with the training's own painting."""

import numpy as np
from scipy import ndimage

WHITE_MATTER = (44, 45)
RADIUS = 21  # in mm, which makes 39 ml
# The brightness of a tumour's core and of its rim, as shares of the white matter's.
TUMOURS = {"dark": (0.55, 0.55), "bright": (1.5, 1.5), "ring": (0.45, 1.4)}


def _distances(shape, centre):
    return np.linalg.norm(np.moveaxis(np.indices(shape, np.float32), 0, 3) - np.float32(centre), axis=3)


def with_tumour(image, ids, kind):
    """The image with a ball where the left white matter is thickest, and each voxel's distance from its centre."""
    thickness = ndimage.gaussian_filter(np.float32(ids == WHITE_MATTER[1]), 8)
    distances = _distances(ids.shape, np.unravel_index(thickness.argmax(), ids.shape))
    white = np.median(image[np.isin(ids, WHITE_MATTER)])
    core, rim = TUMOURS[kind]
    texture = 1 + 0.3 * ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(ids.shape, np.float32), 1)
    tumour = white * np.where(distances < RADIUS - 4, core, rim) * texture
    share = np.clip(RADIUS + 0.5 - distances, 0, 1) * ndimage.binary_closing(image > 0, iterations=3)
    return np.float32(image + share * (tumour - image)), distances


def with_midline_shift(volume, ids, millimetres, order):
    """The brain's centre moves that far along the first axis, and the shift fades towards the skull."""
    places = np.indices(ids.shape, np.float32)
    places[0] -= millimetres * np.exp(-((_distances(ids.shape, ndimage.center_of_mass(ids > 0)) / 40) ** 2))
    return ndimage.map_coordinates(volume, places, order=order)


def lesions_in_flair(flair, ids, spacing):
    """The cores of real lesions: a third brighter than the cortex, three voxels wide, and 8 mm or more deep.

    `ids` gives only the cortex's brightness and the cerebrum's outline, so any label can lie inside a lesion.
    """
    cortex = ids >= 100
    cerebrum = ndimage.binary_fill_holes(cortex | np.isin(ids, (*WHITE_MATTER, 36, 37, 51, 52, *range(55, 61))))
    bright = flair > 1.33 * np.median(flair[cortex])
    in_plane = np.ones(np.where(np.arange(3) == np.argmax(spacing), 1, 3), bool)
    return ndimage.binary_opening(bright & (ndimage.distance_transform_edt(cerebrum, spacing) >= 8), in_plane)


def with_lesions(image, ids, mask, brightness):
    """Soft lesions at a share of the cortex's brightness, and their voxels: white matter over 2 mm from the cortex."""
    lesions = mask & np.isin(ids, WHITE_MATTER) & (ndimage.distance_transform_edt(ids < 100) > 2)
    share = ndimage.gaussian_filter(np.float32(lesions), 0.6)
    return np.float32(image + share * (brightness * np.median(image[ids >= 100]) - image)), lesions
