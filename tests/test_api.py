"""The one line, from Python and from the shell."""

import nibabel as nib
import numpy as np
import pytest
import torch

import compactseg as cs
from compactseg.cli import main
from tests.helpers import BUNDLES, CT_AFFINE, ROOT, ct_phantom, run, save, voxels

IMAGE = ct_phantom(9)[0].astype(np.float32)
IMAGE[8, 8, 8] = np.nan


@pytest.mark.parametrize("options", [{}, {"overlap": 0.25, "mirror_average": True, "remove_islands": True}])
def test_every_way_in_gives_the_labels_of_run(options, ct_model, tmp_path):
    scan = save(tmp_path / "a.nii.gz", np.tile(IMAGE, (1, 2, 1)), CT_AFFINE)
    expected = voxels(run(ct_model, "inference", scan, tmp_path / "run", **options) / "a_seg.nii.gz")
    flags = [word for name, value in options.items() for word in (f"--{name}", str(value).lower())]
    main(["segment", str(scan), "--model", str(ct_model), "--output_dir", str(tmp_path / "command"), *flags])
    assert np.array_equal(voxels(tmp_path / "command" / "a_seg.nii.gz"), expected)
    model = cs.Model(ct_model, **options)
    state = torch.get_rng_state()
    for result in (
        cs.segment(scan, ct_model, **options),
        cs.segment(nib.load(scan), model),
        model.segment(voxels(scan), affine=CT_AFFINE),
    ):
        assert np.array_equal(result.dataobj, expected)
        assert np.array_equal(result.affine, CT_AFFINE)
    assert torch.equal(torch.get_rng_state(), state)
    assert model.labels[2035] == "bone"


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (IMAGE, {}, "pass its `affine`"),
        (nib.Nifti1Image(IMAGE, None), {}, "no affine"),
        (IMAGE, {"affine": np.eye(3)}, "4 x 4"),
        (IMAGE, {"affine": np.zeros((4, 4))}, "affine"),
        (IMAGE[0], {"affine": np.eye(4)}, "2D"),
        (np.stack([IMAGE] * 2, 3), {"affine": np.eye(4)}, "2 channels, 1 expected"),
        ("nowhere.nii", {}, "nowhere.nii: no such"),
        (7, {}, "got int"),
        (IMAGE, {"overlapp": 0}, "did you mean --overlap"),
        (IMAGE, {"overlap": 2}, "--overlap must be"),
        (IMAGE, {"model": "nowhere"}, "nowhere: no such folder"),
        (IMAGE, {"model": ROOT / "docs"}, "not a model"),
        (IMAGE, {"model": BUNDLES / "onehot"}, "no weights"),
    ],
)
def test_a_mistake_is_an_input_error(image, options, cause, ct_model):
    with pytest.raises(cs.InputError, match=cause):
        cs.segment(image, **{"model": ct_model} | options)


def test_an_ensemble_takes_any_encodings_and_refuses_models_that_do_not_fit(trained, ct_model, dataset):
    scan = dataset / "imagesTs" / "new_0000.nii.gz"
    truth = voxels(dataset / "labelsTs" / "new.nii.gz")
    for names in (("onehot", "learned_code"), ("onehot", "adjacency_tree")):
        assert np.mean(np.asarray(cs.segment(scan, list(map(trained, names))).dataobj) == truth) > 0.9
    with pytest.raises(cs.InputError, match="can't be averaged, as they differ in their label ids"):
        cs.Model(f"{trained('onehot')},{ct_model}")
