"""The intracranial volume: on painted heads that the extractor never saw, and on real heads in three contrasts."""

from dataclasses import replace

import nibabel as nib
import numpy as np

from compactseg.bundle.loading import load_pipeline
from compactseg.bundle.metadata import read_plan
from compactseg.formats.volumes import open_volume
from compactseg.training.painting import Painter
from tests.helpers import BUNDLES, SHARED, surveyed

EXTRACTOR = BUNDLES / "brain_extraction"


def _millilitres(ids, affine):
    return np.count_nonzero(ids) * abs(np.linalg.det(affine)) / 1000


def head_sizes(args):
    """The split and the tables are those of the extractor's training."""
    pipeline = load_pipeline(EXTRACTOR)
    tables = {name: EXTRACTOR / "docs" / f"{name}.csv" for name in ("labels", "tissues")}
    maps = surveyed(SHARED / "head_labels", val_fraction=0.1, **tables)

    def found(path):
        return _millilitres(pipeline({"image": str(path)})["pred"].numpy(), open_volume(path).world)

    print("\n### The intracranial volume\n")
    painter = Painter(replace(maps, validation=maps.validation * 3), read_plan(EXTRACTOR), args.scratch)
    painter.write_validation()
    for painted in painter.validation:
        labels = nib.load(painted.label)
        own = _millilitres(np.asanyarray(labels.dataobj), labels.affine)
        print(f"- {painted.name}, painted: {found(painted.images[0]):.0f} ml, where its labels have {own:.0f}")
    for person in ("ms01", "ms12"):
        sizes = {scan.name: found(scan) for scan in sorted((SHARED / "raw_heads" / "images").glob(f"{person}_*"))}
        listing = ", ".join(f"{name} {size:.0f} ml" for name, size in sizes.items())
        print(f"- {listing}: they differ by {np.ptp([*sizes.values()]) / np.mean([*sizes.values()]):.1%}")
