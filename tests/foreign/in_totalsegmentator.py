"""Against TotalSegmentator itself. test_nnunet.py runs these in the environment that has it."""

import numpy as np
import pytest
from totalsegmentator import libs, python_api
from totalsegmentator.bin.totalseg_download_weights import TASK_TO_ID
from totalsegmentator.map_to_binary import class_map

import compactseg as cs
from compactseg.cli.entry import main
from compactseg.foreign.totalsegmentator_tasks import _download_of, _open_tasks
from tests.foreign.totalsegmentator_home import add_weights, make_home
from tests.helpers import SHARED, save, voxels

CT = SHARED / "volumes" / "totalsegmentator" / "example_ct_sm.nii.gz"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """nnU-Net's predictor works in this process, as starting its workers for each network would take minutes."""
    folder = tmp_path_factory.mktemp("totalsegmentator")

    def forbidden(*arguments, **keywords):
        raise AssertionError("a test must not reach the network")

    def in_this_process(self, source, target, save_probabilities=False, **_):
        return self.predict_from_files_sequential(source, target, save_probabilities)

    with pytest.MonkeyPatch.context() as patch:
        for name, value in make_home(folder).items():
            patch.setenv(name, value)
        patch.setattr(libs, "download_url_and_unpack", forbidden)
        patch.setattr("requests.Session.request", forbidden)
        python_api.setup_nnunet()
        patch.setattr("totalsegmentator.nnunet.nnUNetPredictor.predict_from_files", in_this_process)
        yield folder


@pytest.fixture
def scan(tmp_path):
    """A piece of the shared CT, in another voxel order and with other voxels than any task's."""
    if not CT.exists():
        pytest.skip("the shared CT is absent")
    piece = voxels(CT)[40:64, 40:62, 5:19].transpose(1, 0, 2)
    return save(
        tmp_path / "ct.nii.gz", piece, np.array([[0, -2.2, 0, 9], [1.9, 0, 0, 4], [0, 0, 3.1, 2], [0, 0, 0, 1]])
    )


def assert_same(scan, name, **options):
    expected = np.asarray(python_api.totalsegmentator(scan, None, ml=True, device="cpu", quiet=True, **options).dataobj)
    model = cs.Model(f"totalsegmentator:{name}")
    assert model.labels == {0: "background"} | class_map[options.get("task", "total")]
    assert expected.any()
    assert np.mean(np.asarray(model.segment(scan).dataobj) == expected) >= 0.99
    return expected


def test_total_with_its_five_parts_and_their_probabilities(home, scan):
    add_weights("total", background=2.0)
    labels = assert_same(scan, "total")
    assert labels[labels > 0].min() < 25
    assert labels.max() > 91
    ids = [0, *np.unique(labels)[[1, -1]].tolist()]
    found = cs.Model("totalsegmentator:total").predict(scan, confidence=True, probabilities=range(118))
    maps = np.stack([found.probabilities[each].dataobj for each in range(118)])
    np.testing.assert_allclose(maps.sum(0), 1, atol=0.15)  # 118 maps, each in steps of 1/255
    for id_ in ids:
        own = np.asarray(found.labels.dataobj) == id_
        np.testing.assert_allclose(found.confidence.dataobj[own], maps[id_][own], atol=0.01)


def test_fast_on_the_whole_ct(home, scan, tmp_path):
    add_weights("total", fast=True, patch=32)
    expected = assert_same(CT, "fast", fast=True)
    main(["segment", str(CT), "--model", "totalsegmentator:total_fast", "--output_dir", str(tmp_path)])
    assert np.mean(voxels(tmp_path / "example_ct_sm_seg.nii.gz") == expected) >= 0.99
    assert "Dataset297" in (tmp_path / "example_ct_sm_seg.json").read_text()


@pytest.mark.parametrize("task", ["kidney_cysts", "liver_vessels", "lung_nodules", "body", "vertebrae_pp_refined"])
def test_tasks_that_crop_or_clean(task, home, scan):
    add_weights("total", fastest=True, background=0.0)
    add_weights("vertebrae_body", background=0.0)
    add_weights(task, background=2.0 if task.startswith("vertebrae") else 0.0)
    assert_same(scan, task, task=task)


def test_missing_weights_and_unknown_tasks_are_refused_by_name(home):
    with pytest.raises(cs.InputError, match="Dataset850.*totalseg_download_weights -t total_mr"):
        cs.Model("totalsegmentator:total_mr")
    for task, (_, settings) in _open_tasks().items():
        for number in np.atleast_1d(settings["task_id"]).tolist():
            assert number in TASK_TO_ID[_download_of(number, task)]
    with pytest.raises(cs.InputError, match="none of TotalSegmentator's open tasks, which are .*lung_vessels"):
        cs.Model("totalsegmentator:tissue_types")
