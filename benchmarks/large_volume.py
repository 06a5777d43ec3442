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
MICRONS = 10


def _cells(box):
    """Cubes of 8 voxels a side, whose ids repeat after ten of them along each axis."""
    x, y, z = (np.arange(side.start, side.stop, dtype=np.uint16) // 8 % 10 for side in box)
    return 100 * x[:, None, None] + 10 * y[:, None] + z


def _image(box, rng):
    return 100 + 4 * _cells(box) + rng.integers(0, 4, shape_of(box), np.uint16)


def tiny_model(folder):
    """Of 4 features at twice the volume's voxel size, and hardly trained."""
    box = (slice(0, 80),) * 3
    affine = np.diag([2 * MICRONS / 1000] * 3 + [1])
    for case in range(2):
        save(folder / "images" / f"{case}.nii.gz", _image(box, np.random.default_rng(case)), affine)
        save(folder / "labels" / f"{case}.nii.gz", _cells(box), affine)
    options = {"preset": "fast", "filters": (4, 4, 4), "patch_size": 64, "spacing": 2 * MICRONS / 1000, "amp": False}
    model = cs.train(folder, folder / "model", epochs=1, iterations_per_epoch=100, **options)
    assert len(cs.Model(model).labels) == CLASSES
    return model


def volume(path, side):
    """With one coarser level, which suits the model."""
    group = zarr.open_group(path, mode="w")
    describe_pyramid(group, [MICRONS] * 3, 1)
    rng = np.random.default_rng(0)
    fine, coarse = (
        group.create_array(
            str(level), shape=(1, 1, *[-(-side // 2**level)] * 3), chunks=(1, 1, 128, 128, 128), dtype="u2"
        )
        for level in (0, 1)
    )
    for box in boxes(coarse.shape[2:], [128] * 3):
        values = _image(box, rng)
        coarse[0, 0, *box] = values
        place = tuple(slice(2 * each.start, min(2 * each.stop, side)) for each in box)
        fine[0, 0, *place] = values.repeat(2, 0).repeat(2, 1).repeat(2, 2)[*map(slice, shape_of(place))]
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
