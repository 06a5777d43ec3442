"""The Model Zoo's own configs and scripts, with random weights, against their own evaluators."""

import shutil

import numpy as np
import pytest
import torch
from monai.bundle import ConfigParser
from monai.transforms import NormalizeIntensity
from scipy import ndimage

import compactseg as cs
from compactseg.own_modules import OwnModules
from tests.helpers import SHARED, needs_shared, save, voxels

pytestmark = [pytest.mark.slow, needs_shared]

SMALL_WINDOW = {"inferer#roi_size": [32] * 3}
# Each bundle's keys for its files, and the overrides that keep both sides quick.
KINDS = {
    "spleen_ct_segmentation": (["image"], {}),
    "wholeBrainSeg_Large_UNEST_segmentation": (["image"], {}),
    "wholeBody_ct_segmentation": (["image"], SMALL_WINDOW),
    "swin_unetr_btcv_segmentation": (["image"], {"inferer#roi_size": [64] * 3, "network_def#feature_size": 12}),
    "brats_mri_segmentation": (["image"] * 4, SMALL_WINDOW),
    "renalStructures_CECT_segmentation": (["artery", "vein", "excret"], SMALL_WINDOW),
}


def own_labels(bundle, entry, overrides, output):
    """It also draws and saves the weights."""
    parser = ConfigParser()
    parser.read_config(bundle / "configs" / "inference.json")
    parser.update(overrides | {"bundle_root": str(bundle), "output_dir": str(output), "dataset#data": [entry]})
    parser.update({"dataloader#num_workers": 0, "evaluator#amp": False, "dataset_dir": str(bundle.parent)})
    parser["network_def"].pop("img_size", None)  # MONAI has dropped it
    parser["preprocessing#transforms#0"].pop("reader", None)
    with OwnModules(bundle).in_reach():
        (bundle / "models").mkdir()
        torch.save(parser.get_parsed_content("network").state_dict(), bundle / "models" / "model.pt")
        parser.get_parsed_content("evaluator").run()
    (path,) = (each for each in output.rglob("*.nii.gz") if "blank" not in each.name)
    return voxels(path).squeeze()


@pytest.mark.parametrize("name", KINDS)
def test_it_gives_the_bundles_own_labels(name, tmp_path, monkeypatch):
    keys, overrides = KINDS[name]
    bundle = shutil.copytree(SHARED / "zoo" / name, tmp_path / name, copy_function=shutil.copyfile)
    bundle.chmod(0o755)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(len(keys), 40, 36, 24)), (0, 2, 2, 2))
    affine = np.diag([-1.1, 0.9, 1.7, 1])
    files = [
        str(save(tmp_path / f"a_{at:04d}.nii.gz", 2000 * each.astype("f4"), affine)) for at, each in enumerate(noise)
    ]
    entry = dict(zip(keys, files, strict=True)) if len(set(keys)) == len(keys) else {"image": files}
    entry["label"] = str(save(tmp_path / "blank.nii.gz", np.zeros(noise.shape[1:], np.uint8), affine))
    with monkeypatch.context() as patch:  # MONAI 1.6.2's `Invertd` would also undo the z-score, on the prediction
        patch.setattr(NormalizeIntensity, "inverse", lambda self, data: self.pop_transform(data) and data)
        expected = own_labels(bundle, entry, overrides, tmp_path / "own")
    model = cs.Model(bundle, **overrides)
    assert len(np.unique(expected)) > 1
    assert np.mean(np.asarray(model.segment(files).dataobj) == expected) >= 0.999
    if name.startswith("brats"):
        assert model.labels[1] == "Tumor core without Enhancing tumor"
        assert model.labels[4] == "Enhancing tumor"
