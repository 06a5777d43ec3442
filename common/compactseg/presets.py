"""The training recipes."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Augmentation:
    """The probability of each augmentation. `training.warps` and `training.augmentation` have their strengths."""

    rotation: float = 0.0
    scale: float = 0.0
    noise: float = 0.0
    blur: float = 0.0
    brightness: float = 0.0
    contrast: float = 0.0
    low_resolution: float = 0.0
    gamma: float = 0.0
    inverted_gamma: float = 0.0
    elastic: float = 0.0
    large_ventricles: float = 0.0
    loose_mask: float = 0.0
    bias_field: float = 0.0
    thick_slices: float = 0.0
    pitch: float = 0.0
    other_shape: float = 0.0
    coil_bias: float = 0.0
    atrophy: float = 0.0
    lesions: float = 0.0
    masses: float = 0.0
    fluid: float = 0.0
    new_contrast: float = 0.0
    untouched: float = 0.0  # a patch gets none of the above. The others' probabilities are those among the rest
    degrees: float = 30.0  # the greatest rotation about each axis
    degrees_in_plane: float = 30.0  # the same, within thick slices
    zoom: tuple[float, float] = (0.7, 1.4)
    ventricle_growth: float = 7.0  # the most that their walls move, in mm

    @property
    def changes_signal(self) -> bool:
        """Whether it has any of the augmentations of `training.rescanning`."""
        return any((self.coil_bias, self.atrophy, self.lesions, self.masses, self.fluid, self.new_contrast))


@dataclass(frozen=True)
class Preset:
    epochs: int
    iterations_per_epoch: int
    batch_size: int
    learning_rate: float
    optimizer: str  # "sgd" or "muon"
    schedule: str  # a key of `training.optimizers.SCHEDULES`
    filters: tuple[int, ...]  # the width of each level, and so the greatest depth
    patch_voxels: int
    patches_per_scan: float  # the spacing is coarsened until the median scan has at most this many patches' voxels
    deep_supervision: bool
    validations: int
    mirror: bool
    augmentation: Augmentation
    like_nnunet: bool = False  # plan by its memory budget, and centre its share of each batch on a class
    averaging: int = 0  # about so many last steps' weights are averaged
    correct_bias: bool = False  # if the scans are masked, as only then is all of their content tissue
    # What the trained bundle does unless it is told otherwise.
    overlap: float = 0.5
    mirror_average: bool = False
    remove_islands: bool = False


PRESETS = {
    "nnunet": Preset(
        epochs=1000,
        iterations_per_epoch=250,
        batch_size=2,
        learning_rate=0.01,
        optimizer="sgd",
        schedule="poly",
        filters=(32, 64, 128, 256, 320, 320, 320),
        patch_voxels=128**3,
        patches_per_scan=float("inf"),
        deep_supervision=True,
        validations=20,
        mirror=True,
        augmentation=Augmentation(
            rotation=0.2,
            scale=0.2,
            noise=0.1,
            blur=0.2,
            brightness=0.15,
            contrast=0.15,
            low_resolution=0.25,
            gamma=0.3,
            inverted_gamma=0.1,
            degrees_in_plane=180.0,
        ),
        like_nnunet=True,
        mirror_average=True,
    ),
    "fast": Preset(
        epochs=10,
        iterations_per_epoch=100,
        batch_size=1,
        learning_rate=0.04,
        optimizer="muon",
        schedule="trapezoid",
        filters=(16, 32, 64, 128),
        patch_voxels=48**3,
        patches_per_scan=5,
        deep_supervision=False,
        validations=2,
        mirror=False,
        augmentation=Augmentation(brightness=0.15),
    ),
    "brain": Preset(
        epochs=100,
        iterations_per_epoch=100,
        batch_size=1,
        learning_rate=0.025,
        optimizer="muon",
        schedule="trapezoid",
        filters=(16, 32, 64, 96, 128),
        patch_voxels=80**3,
        patches_per_scan=5,
        deep_supervision=False,
        validations=5,
        mirror=True,
        augmentation=Augmentation(
            rotation=0.6,
            scale=0.6,
            noise=0.15,
            blur=0.15,
            contrast=0.15,
            low_resolution=0.15,
            gamma=0.3,
            inverted_gamma=0.1,
            elastic=0.4,
            large_ventricles=0.4,
            loose_mask=0.5,
            bias_field=0.3,
            thick_slices=0.2,
            pitch=0.2,
            other_shape=0.7,
            coil_bias=0.25,
            atrophy=0.3,
            lesions=0.55,
            masses=0.25,
            fluid=0.35,
            untouched=0.25,
            degrees=18.0,
            degrees_in_plane=18.0,
            zoom=(0.87, 1.15),
            ventricle_growth=12.0,
        ),
        averaging=500,
        correct_bias=True,
        overlap=0.25,
        mirror_average=True,
        remove_islands=True,
    ),
}

# Codes of independent or random bits need the paper's 32 features, and learn far more slowly.
BIT_PRESETS = PRESETS | {"fast": replace(PRESETS["fast"], epochs=60, filters=(32, 32, 64, 128), validations=12)}
# Painted patches are always warped, as their anatomy is all that is real in them.
PAINTED = Augmentation(rotation=0.9, scale=0.9, elastic=0.7, degrees=20.0, degrees_in_plane=20.0, zoom=(0.82, 1.2))


def preset(name: str, *, bit_code: bool = False) -> Preset:
    """`bit_code` picks those for the paper's codes."""
    return (BIT_PRESETS if bit_code else PRESETS)[name]
