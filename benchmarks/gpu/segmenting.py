"""The brain model on the card: how far its labels are the CPU's, and what each further head of a folder takes."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np

import compactseg as cs
from benchmarks.gpu.bench import Bench
from compactseg.cli import main

_ROOT = Path(__file__).parents[2]
_FURTHER = 16


def _model_and_scan(bench: Bench) -> tuple[Path, Path]:
    """Without heads to segment, a tiny model stands in for the brain's."""
    if bench.given_data and not bench.is_rehearsal:
        return _ROOT / "bundles" / "brain_parcellation", min((bench.given_data / "imagesTs").iterdir())
    fixture = _ROOT / "tests" / "fixtures" / "format_3"
    return fixture / "bundle", fixture / "scan.nii.gz"


def _seconds_of_folder(bench: Bench, model: Path, scan: Path, count: int, name: str) -> float:
    folder = bench.scratch / name
    folder.mkdir()
    for number in range(count):
        shutil.copy(scan, folder / f"head{number}.nii.gz")
    words = ["segment", folder, "--model", model, "--device", bench.device, "--output_dir", f"{folder} results"]
    return bench.seconds(lambda: main(list(map(str, words))))


def run(bench: Bench) -> None:
    model, scan = _model_and_scan(bench)
    first = _seconds_of_folder(bench, model, scan, 1, "first")
    one = _seconds_of_folder(bench, model, scan, 1, "one")
    further = 1 if bench.is_rehearsal else _FURTHER
    several = _seconds_of_folder(bench, model, scan, 1 + further, "several")
    bench.note("a folder", scan=scan.name, first_seconds=first, seconds_a_further_head=(several - one) / further)
    found = np.asanyarray(nib.load(bench.scratch / "one results" / "head0_seg.nii.gz").dataobj)
    expected = np.asanyarray(cs.segment(scan, model, device="cpu", amp=False).dataobj)
    agreement = float(np.mean((found == expected)[(found > 0) | (expected > 0)]))
    bench.note("against the CPU", agreement=agreement)
    assert agreement >= 0.995, f"only {agreement:.2%} of the labelled voxels are the CPU's"
