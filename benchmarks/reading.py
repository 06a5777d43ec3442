"""Reading ordinary scans, and listing many multi-frame DICOM files."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from benchmarks.meter import fresh, measure
from compactseg.datasets.scans import find_scans
from compactseg.formats.volumes import open_volume
from tests.dicom_files import save_multi_frame, save_series


def read(path):
    return measure(lambda: float(open_volume(Path(path)).read_image()[0, ::8, ::8, ::8].mean()), 5)


def list_scans(folder):
    return measure(lambda: len(find_scans(Path(folder), ["T1"])))


def saved_scans(folder):
    """One scan's path in each format."""
    ct = np.random.default_rng(0).normal(0, 20, (512, 512, 120)).astype(np.int16)
    scans = {"DICOM": save_series(folder / "series", ct)}
    for ending in ("nii.gz", "nrrd", "mha"):
        scans[ending] = folder / f"scan.{ending}"
        sitk.WriteImage(sitk.GetImageFromArray(ct.T), scans[ending], useCompression=True)
    return scans


def reading(args):
    print("\n### Reading 512 x 512 x 120 voxels\n\n| format | seconds |\n|---|---|")
    for name, path in saved_scans(args.scratch).items():
        print(f"| {name} | {fresh('reading.read', str(path))['seconds']:.3f} |", flush=True)
    for count in (100, 1000):
        for number in range(count):
            save_multi_frame(args.scratch / str(count) / f"{number}.dcm", np.zeros((8, 8, 8), np.int16))
        result = fresh("reading.list_scans", str(args.scratch / str(count)))
        print(f"\nListing {result['answer']:,} multi-frame files takes {result['seconds']:.2f} s.")
