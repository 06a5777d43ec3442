"""The brain model beyond its Dice: its calibration, its quality figure, and other contrasts."""

import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

import compactseg as cs
from benchmarks.robustness import DATA
from compactseg.bundle.loading import load_pipeline
from compactseg.imaging.grids import onto_grid
from compactseg.inference.inferer import CERTAINTY
from tests.helpers import SHARED, save, voxels
from tests.patients import WHITE_MATTER, lesions_in_flair
from tests.scored_dice import scored_dice

VALIDATION = "oasis1002"  # the scan that the brain model's training holds out
RAW_T1S = sorted([*SHARED.glob("raw_heads/images/*_T1.nii.gz"), *SHARED.glob("contrasts/raw/*_T1.nii.gz")])
TEMPERATURES = (1.0, 1.25, 1.5, 1.75, 2.0, 2.5)
LEVELS = {"T2": (200, 100, 70), "FLAIR": (20, 100, 80)}  # of fluid, cortex and white matter


def _calibration(model, part, name, temperature):
    """Over the voxels that either map labels: the mean confidence, the accuracy, and the expected calibration error."""
    prediction = model.predict(DATA / f"images{part}" / f"{name}_0000.nii.gz", confidence=True, temperature=temperature)
    ids = np.asanyarray(prediction.labels.dataobj)
    reference = voxels(DATA / f"labels{part}" / f"{name}.nii.gz")
    counted = (ids > 0) | (reference > 0)
    confidence = prediction.confidence.get_fdata()[counted]
    right = (ids == reference)[counted]
    gaps = np.bincount(np.minimum(confidence * 15, 14).astype(int), confidence - right)
    return 100 * np.array([confidence.mean(), right.mean(), np.abs(gaps).sum() / len(right)])


def calibration(args):
    model = cs.Model(args.bundle)
    print("\n### Calibration, in percent\n\n| scans | temperature | confidence | accuracy | error |")
    print("|---" * 5 + "|")
    errors = {}
    for temperature in TEMPERATURES:
        *_, errors[temperature] = figures = _calibration(model, "Tr", VALIDATION, temperature)
        print(f"| validation | {temperature} | {' | '.join(f'{each:.1f}' for each in figures)} |", flush=True)
    names = [path.name.removesuffix(".nii.gz") for path in sorted((DATA / "labelsTs").iterdir())]
    for temperature in dict.fromkeys([1.0, min(errors, key=errors.get)]):
        figures = np.mean([_calibration(model, "Ts", name, temperature) for name in names], 0)
        print(f"| test | {temperature} | {' | '.join(f'{each:.1f}' for each in figures)} |", flush=True)


def with_motion(image, strength, rng):
    """The head jumps while some of the lines of k-space are measured."""
    spectrum = np.fft.fftn(image)
    for _ in range(4):
        moved = ndimage.shift(image, rng.normal(0, strength, 3), order=1)
        lines = rng.random(image.shape[1]) < 0.15
        lines[[0, 1, -1]] = False
        spectrum[:, lines] = np.fft.fftn(moved)[:, lines]
    return np.abs(np.fft.ifftn(spectrum))


def in_thick_slices(image, millimetres, rng):
    """Resampled back to 1 mm, so that no header gives it away."""
    slices = ndimage.uniform_filter1d(image, millimetres, 2)[..., millimetres // 2 :: millimetres]
    places = np.clip((np.arange(image.shape[2]) - millimetres // 2) / millimetres, 0, slices.shape[2] - 1)
    lower = places.astype(int)
    return slices[..., lower] * (1 - places % 1) + slices[..., np.ceil(places).astype(int)] * (places % 1)


def with_noise(image, share, rng):
    return np.abs(image + rng.normal(0, share * image[image > 0].mean(), image.shape))


def with_coil_bias(image, strength, rng):
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in image.shape), indexing="ij", sparse=True)
    return image * np.exp(strength * sum(axis**2 for axis in axes))


def in_contrast(image, name, rng):
    """Fluid, cortex and white matter get that contrast's levels, with a clinical scan's blur and noise."""
    ids = voxels(DATA / "labelsTr" / f"{VALIDATION}.nii.gz")
    own = [np.median(image[tissue]) for tissue in (np.isin(ids, (51, 52)), ids >= 100, np.isin(ids, (44, 45)))]
    repainted = np.interp(image, own, LEVELS[name]) * (image > 0)
    return with_noise(ndimage.gaussian_filter(repainted, 0.7), 0.05, rng)


SPOILS = {
    with_motion: (1, 3, 6),
    in_thick_slices: (3, 5, 9),
    with_noise: (0.1, 0.25, 0.5),
    with_coil_bias: (0, 1, 2),
    in_contrast: tuple(LEVELS),
}


def quality(args):
    pipeline = load_pipeline(Path(args.bundle))
    scan = nib.load(DATA / "imagesTr" / f"{VALIDATION}_0000.nii.gz")
    image = scan.get_fdata()
    reference = voxels(DATA / "labelsTr" / f"{VALIDATION}.nii.gz")
    rows = []
    print(
        "\n### The quality figure on the spoiled validation scan\n\n| change | Dice | quality | agreement | warnings |"
    )
    print("|---" * 5 + "|")
    for spoil, strength in ((spoil, each) for spoil, strengths in SPOILS.items() for each in strengths):
        spoiled = spoil(image, strength, np.random.default_rng(0)) * (image > 0)
        path = save(args.scratch / "spoiled.nii", spoiled.astype(np.float32), scan.affine)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cs.InputWarning)
            output = pipeline({"image": str(path)})
        sure = output[CERTAINTY]
        rows.append((100 * scored_dice(reference, output["pred"].numpy()[0]), *sure[1:]))
        said = sum(each.category is cs.InputWarning for each in caught)
        print(
            f"| {spoil.__name__} {strength} | {rows[-1][0]:.1f} | {sure.quality:.3f} | {sure.agreement:.3f} | {said} |",
            flush=True,
        )
    dice, *figures = np.transpose(rows)
    print(
        "\nTheir correlations with the Dice: "
        + " and ".join(f"{stats.pearsonr(dice, each)[0]:.2f}" for each in figures)
    )


def _aligned(labels, fixed):
    """One result on another's grid, after the rigid motion that best matches the centres of their structures."""
    maps = [np.asarray(each.dataobj) for each in (labels, fixed)]
    ids = np.intersect1d(*map(np.unique, maps))[1:]
    own, wanted = (
        nib.affines.apply_affine(image.affine, ndimage.center_of_mass(each > 0, each, ids))
        for image, each in zip((labels, fixed), maps, strict=True)
    )
    weights = np.sqrt(np.bincount(maps[1].ravel())[ids])
    start, end = (np.average(each, 0, weights) for each in (own, wanted))
    turn = Rotation.align_vectors(wanted - end, own - start, weights)[0].as_matrix()
    motion = nib.affines.from_matvec(turn, end - turn @ start)
    return onto_grid(maps[0], motion @ labels.affine, fixed.shape, fixed.affine)


def contrasts(args):
    """On the people who had no part in training or tuning."""
    model = cs.Model(args.bundle)
    print("\n### Agreement with the T1's result, and the percent of the lesions that count as white matter\n")
    print("| person | T2 | FLAIR | lesions, ml | in T1 | in T2 | in FLAIR |" + "\n" + "|---" * 7 + "|")
    rows = []
    for t1 in RAW_T1S:
        scans = [t1.with_name(t1.name.replace("T1", name)) for name in ("T1", *LEVELS)]
        plain, t2, flair = results = list(map(model.segment, scans))
        row = [100 * scored_dice(np.asarray(plain.dataobj), _aligned(each, plain)) for each in (t2, flair)]
        spacing = nib.affines.voxel_sizes(flair.affine)
        lesions = lesions_in_flair(nib.load(scans[2]).get_fdata(), np.asarray(flair.dataobj), spacing)
        row.append(lesions.sum() * spacing.prod() / 1000)
        for result in results:
            row.append(100 * np.isin(_aligned(result, flair)[lesions], WHITE_MATTER).sum() / max(lesions.sum(), 1))
        rows.append(row)
        print(f"| {t1.name.removesuffix('_T1.nii.gz')} | {' | '.join(f'{each:.1f}' for each in row)} |", flush=True)
    rows = np.array(rows)
    overall = [*rows[:, :2].mean(0), rows[:, 2].sum(), *np.average(rows[:, 3:], 0, rows[:, 2])]
    print(f"| all | {' | '.join(f'{each:.1f}' for each in overall)} |")
