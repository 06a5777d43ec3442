"""Reading ordinary scans, and listing many multi-frame DICOM files."""

import numpy as np
import SimpleITK as sitk

from benchmarks.meter import fresh, measure


def read(path):
    from pathlib import Path

    from compactseg.formats.volumes import open_volume

    return measure(lambda: float(open_volume(Path(path)).read_image()[0, ::8, ::8, ::8].mean()), 5)


def list_scans(folder):
    from pathlib import Path

    from compactseg.datasets.scans import find_scans

    return measure(lambda: len(find_scans(Path(folder), ["T1"])))


def reading(args):
    from benchmarks.tables import agree
    from benchmarks.trainings import versions
    from tests.dicom_files import save_multi_frame, save_series

    ct = np.random.default_rng(0).normal(0, 20, (512, 512, 120)).astype(np.int16)
    scans = {"DICOM": save_series(args.scratch / "series", ct)}
    for ending in ("nii.gz", "nrrd", "mha"):
        scans[ending] = args.scratch / f"scan.{ending}"
        sitk.WriteImage(sitk.GetImageFromArray(ct.T), scans[ending], useCompression=True)
    print(f"\n### Reading 512 x 512 x 120 voxels, in seconds\n\n| format | {' | '.join(versions(args))} |")
    print("|---" * (1 + len(versions(args))) + "|")
    for name, path in scans.items():
        results = [fresh("reading.read", str(path), code=code) for code in versions(args).values()]
        agree(results[0], results[-1])
        print(f"| {name} | " + " | ".join(f"{each['seconds']:.3f}" for each in results) + " |", flush=True)
    for count in (100, 1000):
        for number in range(count):
            save_multi_frame(args.scratch / str(count) / f"{number}.dcm", ct[:8, :8, :8])
        result = fresh("reading.list_scans", str(args.scratch / str(count)))
        print(f"\nListing {result['answer']:,} multi-frame files takes {result['seconds']:.2f} s.")
