"""The trained model that comes with the repository."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from compactseg.bundle.metadata import read_plan
from compactseg.bundle.pack import check_bundle
from compactseg.demo.run import template
from compactseg.evaluation.metrics import score_case
from compactseg.formats.tables import read_label_table
from tests.helpers import BUNDLES, SHARED, needs_shared, run, save, voxels

BRAIN = BUNDLES / "brain_parcellation"


def test_it_can_be_shared_and_carries_its_terms():
    check_bundle(BRAIN)
    assert (BRAIN / "models" / "model.pt").stat().st_size <= 15e6
    assert all(
        word in (BRAIN / "docs" / "data_license.txt").read_text()
        for word in ("CC BY-NC", "OASIS", "Neuromorphometrics")
    )


def test_on_the_template_every_structure_lies_on_its_side(tmp_path, capsys):
    (path,) = run(BRAIN, "inference", template(), tmp_path).glob("*.nii.gz")
    assert "skull" not in capsys.readouterr().err
    ids, affine = voxels(path), nib.load(path).affine
    sided = [
        each for each in read_plan(BRAIN).table.labels if each.name.startswith(("Left", "Right")) and each.id in ids
    ]
    x = nib.affines.apply_affine(affine, ndimage.center_of_mass(ids > 0, ids, [each.id for each in sided]))[:, 0]
    assert len(sided) >= 124
    assert [each.name for each, at in zip(sided, x, strict=True) if (at < 0) != each.name.startswith("Left")] == []


def test_it_warns_of_a_scan_with_its_skull(tmp_path, capsys):
    head = np.random.default_rng(0).uniform(1, 2, (10, 10, 10))  # 3.4 litres
    run(
        BRAIN,
        "inference",
        save(tmp_path / "head.nii", head, np.diag([15, 15, 15, 1])),
        tmp_path,
        **{"inferer#overlap": 0},
    )
    assert "head.nii: the scan seems to have its skull" in capsys.readouterr().err


@needs_shared
def test_a_real_scan_gets_the_same_good_labels_padded_and_in_another_voxel_order(tmp_path):
    data = SHARED / "miccai2012"
    scan = nib.load(data / "imagesTr" / "oasis1000_0000.nii.gz")
    padded = np.pad(np.asarray(scan.dataobj), [(0, 256 - size) for size in scan.shape])
    nib.save(scan, tmp_path / "plain.nii")
    nib.save(nib.Nifti1Image(padded, scan.affine).as_reoriented([[0, 1], [2, 1], [1, -1]]), tmp_path / "conformed.nii")
    out = run(BRAIN, "inference", tmp_path, tmp_path / "out")
    plain = voxels(out / "plain_seg.nii.gz")
    back = nib.load(out / "conformed_seg.nii.gz").as_reoriented([[0, 1], [2, -1], [1, 1]])
    assert back.affine == pytest.approx(scan.affine)
    assert np.array_equal(np.asarray(back.dataobj)[tuple(map(slice, scan.shape))], plain)
    scored = read_label_table(data / "scored_labels.csv").ids
    assert score_case("", voxels(data / "labelsTr" / "oasis1000.nii.gz"), plain, scan.affine, only=scored).dice > 0.75
