"""Time and memory of segmenting an OME-Zarr volume of 4 billion voxels, and one of a tenth of that."""

import shutil
import time

import numpy as np
import zarr

import compactseg as cs
from benchmarks.meter import fresh
from compactseg.cli import main
from compactseg.imaging.lazy import boxes, shape_of
from compactseg.training.usage import peak_memory
from tests.helpers import save
from tests.microscopy_files import describe_pyramid

SIDES = (737, 1588)
CLASSES = 1000
MICRONS = 25  # of the model's voxels, and of the third level of the volume's pyramid


def _cells(box):
    """Cubes of 8 voxels a side, whose ids repeat after ten of them along each axis."""
    x, y, z = (np.arange(side.start, side.stop, dtype=np.uint16) // 8 % 10 for side in box)
    return 100 * x[:, None, None] + 10 * y[:, None] + z


def _image(box, rng):
    return 100 + 4 * _cells(box) + rng.integers(0, 4, shape_of(box), np.uint16)


def tiny_model(folder):
    """Of 4 features, and hardly trained."""
    box = (slice(0, 80),) * 3
    affine = np.diag([MICRONS / 1000] * 3 + [1])
    for case in range(2):
        save(folder / "images" / f"{case}.nii.gz", _image(box, np.random.default_rng(case)), affine)
        save(folder / "labels" / f"{case}.nii.gz", _cells(box), affine)
    options = {"preset": "fast", "filters": (4, 4, 4), "patch_size": 64, "spacing": MICRONS / 1000, "amp": False}
    model = cs.train(folder, folder / "model", epochs=1, iterations_per_epoch=40, **options)
    assert len(cs.Model(model).labels) == CLASSES
    return model


def volume(path, side):
    group = zarr.open_group(path, mode="w")
    describe_pyramid(group, [MICRONS / 4] * 3, 2)
    rng = np.random.default_rng(0)
    shapes = [[-(-side // 2**level)] * 3 for level in range(3)]
    levels = [
        group.create_array(str(n), shape=(1, 1, *shapes[n]), chunks=(1, 1, 128, 128, 128), dtype="u2") for n in range(3)
    ]
    for box in boxes(shapes[2], [128] * 3):
        values = _image(box, rng)
        for step, level in zip((4, 2, 1), levels, strict=True):
            place = tuple(slice(step * each.start, min(step * each.stop, level.shape[2])) for each in box)
            level[0, 0, *place] = values.repeat(step, 2).repeat(step, 1).repeat(step, 0)[*map(slice, shape_of(place))]
    return path


def command(*words):
    start = time.perf_counter()
    main(words)
    return {"seconds": time.perf_counter() - start, "gib": peak_memory() / 2**30}


def large_volume(args):
    model = tiny_model(args.scratch / "data")
    print(
        f"\n### An OME-Zarr volume into {CLASSES:,} classes\n\n| voxels | seconds | ns a voxel | GiB | classes found |"
    )
    print("|---|---|---|---|---|")
    for side in SIDES:
        scan = volume(args.scratch / "scan.ome.zarr", side)
        output = args.scratch / "result"
        words = ["segment", scan, "--model", model, "--output_dir", output, "--amp", "false", "--volumes", "--quiet"]
        used = fresh("large_volume.command", *map(str, words))
        counts = np.loadtxt(output / "scan_volumes.csv", delimiter=",", skiprows=1, usecols=2)
        figures = f"{used['seconds']:.0f} | {1e9 * used['seconds'] / side**3:.0f} | {used['gib']:.2f}"
        print(f"| {side**3:,} | {figures} | {np.count_nonzero(counts)} |", flush=True)
        shutil.rmtree(output)
