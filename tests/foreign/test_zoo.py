"""Model Zoo bundles, against their own `run`."""

import os
import sys

import nibabel as nib
import numpy as np
import pytest
import torch
from monai.transforms import NormalizeIntensity
from scipy import ndimage

import compactseg as cs
from compactseg.cli import main
from tests.converting.pairs import stays_flat
from tests.files import save_itk
from tests.foreign.zoo_bundle import make_zoo_bundle, step
from tests.helpers import run, save, voxels

IMAGE = (1000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(30, 47, 10)), 3)).astype(np.float32)
AFFINE = nib.affines.from_matvec([[0, -1.2, 0], [1.1, 0, 0], [0, 0, 2]], [4, 5, 6])
SMALL = {"width": 8, "roi": 16}


@pytest.fixture
def own_labels(monkeypatch, tmp_path):
    """A bundle's own `run`. MONAI 1.6.2's `Invertd` would also undo the z-score, on the labels, so that is held off."""

    def segment(bundle, scan):
        with monkeypatch.context() as patch:
            patch.setattr(NormalizeIntensity, "inverse", lambda self, data: self.pop_transform(data) and data)
            return voxels(run(bundle, "inference", scan, tmp_path / "own") / "a_seg.nii.gz")

    return segment


def test_it_gives_the_bundles_own_labels_from_any_format(own_labels, tmp_path):
    bundle = make_zoo_bundle(tmp_path / "zoo", **SMALL)
    scan = save(tmp_path / "a.nii.gz", IMAGE, AFFINE)
    own = own_labels(bundle, scan)
    main(
        [
            "segment",
            str(save_itk(tmp_path / "a.nrrd", IMAGE, AFFINE)),
            "--model",
            str(bundle),
            "--output_dir",
            str(tmp_path),
        ]
    )
    assert len(np.unique(own)) > 5
    assert np.mean(voxels(tmp_path / "a_seg.nii.gz") == own) >= 0.999
    assert " spleen " in (tmp_path / "a_seg.ctbl").read_text()


@pytest.mark.parametrize("order", [("softmax", "invert", "argmax"), ("invert", "softmax", "argmax")])
def test_a_bundle_that_resamples_many_scores_gives_its_own_labels_and_stores_none(order, own_labels, tmp_path):
    bundle = make_zoo_bundle(tmp_path / "zoo", classes=33, order=order, **SMALL)
    scan = save(tmp_path / "a.nii.gz", IMAGE, AFFINE)
    own = own_labels(bundle, scan)
    with stays_flat():
        assert np.mean(np.asarray(cs.segment(scan, bundle).dataobj) == own) >= 0.999


def test_a_package_that_its_postprocessing_lacks_is_named_at_once(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage", None)
    bundle = make_zoo_bundle(tmp_path / "zoo", classes=4, order=("argmax", "largest", "invert"), **SMALL)
    with pytest.raises(cs.InputError, match="pip install scikit-image"):
        cs.Model(bundle)


@pytest.mark.parametrize(
    "changes",
    [
        {"order": ("softmax", "invert", "argmax")},
        {"order": ("smooth", "argmax", "invert")},
        {"order": ("argmax", "shift", "invert")},
        {"inferer": step("SlidingWindowInferer", roi_size=[16, 16, 16], overlap=[0.5, 0.25, 0])},
    ],
)
def test_other_steps_give_the_bundles_own_labels(changes, own_labels, tmp_path):
    bundle = make_zoo_bundle(tmp_path / "zoo", classes=6, **SMALL, **changes)
    scan = save(tmp_path / "a.nii.gz", IMAGE, AFFINE)
    model = cs.Model(bundle)
    own = own_labels(bundle, scan)
    assert np.mean(np.asarray(model.segment(scan).dataobj) == own) >= 0.999
    assert {*np.unique(own)} <= model.labels.keys()


@pytest.mark.parametrize("order", [("softmax", "argmax", "invert"), ("softmax", "invert", "argmax")])
def test_probabilities_lie_on_the_scan(order, tmp_path):
    bundle = make_zoo_bundle(tmp_path / "zoo", classes=4, order=order, **SMALL)
    found = cs.Model(bundle).predict(IMAGE, affine=AFFINE, confidence=True, probabilities=range(4))
    maps = np.stack([each.dataobj for each in found.probabilities.values()])
    labels = np.asarray(found.labels.dataobj)
    assert len(np.unique(labels)) > 1
    np.testing.assert_allclose(maps.sum(0), 1, atol=0.01)
    np.testing.assert_allclose(np.take_along_axis(maps, labels[None], 0)[0], maps.max(0), atol=0.005)
    np.testing.assert_allclose(found.confidence.dataobj, maps.max(0), atol=0.005)


def test_two_bundles_in_one_process_each_keep_their_own_scripts(tmp_path):
    models = []
    for id_ in (1, 2):
        own = [step("AsDiscreted", keys="pred", argmax=True), step("scripts.steps.Fill")]
        bundle = make_zoo_bundle(tmp_path / str(id_), **SMALL, postprocessing=step("Compose", transforms=own))
        (bundle / "scripts").mkdir()
        (bundle / "scripts" / "values.py").write_text(f"ID = {id_}")
        (bundle / "scripts" / "steps.py").write_text(
            "class Fill:\n"
            "    def __call__(self, item):\n"
            "        from scripts.values import ID\n"
            "        return item | {'pred': 0 * item['pred'] + ID}"
        )
        models.append(cs.Model(bundle))
    assert [np.max(model.segment(IMAGE, affine=AFFINE).dataobj) for model in models] == [1, 2]
    assert "scripts" not in sys.modules


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"order": ("softmax",)}, "takes no argmax"),
        ({"order": ("threshold",)}, "doesn't join its masks"),
        ({"network_def": step("SegResNet")}, "weights don't match"),
        ({"network_def": step("NoSuchNet")}, "can't be built"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(changes, cause, tmp_path):
    with pytest.raises(cs.InputError, match=cause):
        cs.Model(make_zoo_bundle(tmp_path, **SMALL, **changes))


def test_weights_that_would_run_code_are_refused(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"model": Trap()}, make_zoo_bundle(tmp_path, **SMALL) / "models" / "own.pt")
    with pytest.raises(cs.InputError, match="own.pt: it is not loaded"):
        cs.Model(tmp_path)
    assert not (tmp_path / "ran").exists()
