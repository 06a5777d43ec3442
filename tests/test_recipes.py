"""The references of the Schaefer model, by the real ANTs on a coarse template."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
import torch

import compactseg as cs
from compactseg.workflows.demo import template
from recipes.small_parcels import shortfalls
from tests.helpers import BUNDLES, ROOT, dice, save, shell, tool, voxels

STEP = 7  # in mm. The template's middle plane is among those that this keeps
LABELS = {"Right Cerebral White Matter": 44, "Left Cerebral White Matter": 45, "Right gyrus": 100, "Left gyrus": 101}


@pytest.mark.slow
def test_the_cards_command_carries_the_parcels_to_a_moved_brain_and_its_mirror_image_and_trains_on_them(tmp_path):
    image, parcels = (
        nib.load(each).slicer[::STEP, ::STEP, ::STEP] for each in (template(), ROOT / "recipes/schaefer_atlas.nii.gz")
    )
    image.to_filename(tmp_path / "template.nii")
    numbers = np.asarray(parcels.dataobj)
    is_left = np.arange(len(numbers))[:, None, None] < len(numbers) // 2
    in_cortex = (numbers > 0) & (numbers[::-1] > 0) & (is_left == (numbers <= 500)) & (is_left[::-1] | is_left)
    ids = np.where(in_cortex, 100 + is_left, (44 + is_left) * (image.get_fdata() > 0)).astype(np.uint8)
    for number in range(3):
        moved = nib.affines.from_matvec(np.eye(3), [10 * number, -15, 20]) @ image.affine
        save(
            tmp_path / "DATA" / "imagesTr" / f"{number}_0000.nii.gz", (number + 1) * image.get_fdata(dtype="f4"), moved
        )
        save(tmp_path / "DATA" / "labelsTr" / f"{number}.nii.gz", ids, moved)
    (tmp_path / "DATA" / "dataset.json").write_text(json.dumps({"labels": {"background": 0, **LABELS}}))
    card = (BUNDLES / "schaefer_parcellation" / "docs" / "README.md").read_text()
    (words,) = re.findall(r"^python (-m recipes.*)", card, re.MULTILINE)
    words = [tmp_path / each if each.isupper() else each for each in words.split()]
    brief = "--epochs 1 --iterations_per_epoch 1 --patch_size 32 --spacing 7".split()
    shell([tool("nnunet"), *words, "--template", tmp_path / "template.nii", *brief], cwd=ROOT)
    for name, expected in {"1": numbers, "1_mirrored": numbers[::-1]}.items():
        found = voxels(tmp_path / "RUNS" / "references" / "labels" / f"{name}.nii.gz")
        assert np.array_equal(found > 1000, in_cortex)
        assert dice(found[in_cortex], 1000 + expected[in_cortex]) > 0.9
    assert "Left visual network" in cs.Model(tmp_path / "RUNS" / "model", level=2).labels.values()


@torch.no_grad()
def test_a_class_that_is_raised_by_its_shortfall_wins_that_many_voxels():
    head = cs.OneHotHead(4, cs.OneHotCodebook(5))
    network = cs.Segmenter(torch.nn.Identity(), head, cs.ArgmaxDecoder(head))
    rows = torch.randn(2000, 4)
    head.weight.copy_(torch.cat([torch.eye(4), torch.zeros(1, 4)]))
    head.bias[4] = -5
    needed = shortfalls(network, rows, 20)
    assert needed[:4].tolist() == [0] * 4
    head.bias += needed + 1e-5
    assert (network.decoder(rows) == 4).sum() == 20
