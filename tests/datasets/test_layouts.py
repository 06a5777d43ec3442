"""Data sets in every layout, with labels in every form."""

import json
import shutil
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from compactseg import InputError
from compactseg.bundle.metadata import read_plan
from compactseg.datasets.reading import open_scan, read_labels, read_scan
from compactseg.datasets.scans import find_scans
from compactseg.formats.volumes import open_volume
from tests.files import save_dicom, save_itk
from tests.helpers import (
    CT_AFFINE,
    CT_LABELS,
    SHARED,
    TINY,
    ct_phantom,
    make_ct_dataset,
    needs_shared,
    planned,
    run,
    save,
    surveyed,
    voxels,
)

IMAGE, IDS = ct_phantom(0)
STRUCTURES = list(CT_LABELS.items())[1:]


def whole_survey(data, **options):
    return surveyed(data, val_fraction=0, **options)


def labels_of(found, index=0):
    case = found.training[index]
    return read_labels(case.label, open_volume(case.images[0]), found.table)


def names_of(found, index=0):
    return np.array(found.table.names)[found.table.classes(labels_of(found, index))]


NAMED = np.array(list(CT_LABELS))[np.searchsorted(list(CT_LABELS.values()), IDS)]


def test_a_data_set_of_mixed_formats_is_used_whole(tmp_path):
    for name, image, label in (("a", "nii.gz", "nii"), ("b_0000", "nrrd", "seg.nrrd"), ("c", "mha", "mhd")):
        save_itk(tmp_path / "imagesTr" / f"{name}.{image}", IMAGE, CT_AFFINE)
        save_itk(tmp_path / "labelsTr" / f"{name[0]}.{label}", IDS, CT_AFFINE)
    save_dicom(tmp_path / "imagesTr" / "site" / "d", IMAGE, CT_AFFINE)
    save(tmp_path / "labelsTr" / "site" / "d_seg.nii", IDS, CT_AFFINE)
    found = whole_survey(tmp_path)
    assert ([case.name for case in found.training], found.modalities) == (["a", "b", "c", "site/d"], ["CT"])
    assert all(np.array_equal(labels_of(found, index), IDS) for index in range(4))


def test_slicers_segments_go_by_their_names_where_the_files_number_them_differently(tmp_path):
    for case, order in enumerate(([1, 2, 3, 4], [4, 3, 1, 2])):
        ids = np.select([IDS == id_ for _, id_ in STRUCTURES], order).astype(np.uint8)
        save(tmp_path / "images" / f"c{case}.nii", IMAGE, CT_AFFINE)
        save_itk(tmp_path / "labels" / f"c{case}.seg.nrrd", ids, CT_AFFINE, zip(dict(STRUCTURES), order, strict=True))
    found = whole_survey(tmp_path)
    assert np.array_equal(names_of(found, 0), NAMED)
    assert np.array_equal(names_of(found, 1), NAMED)
    assert found.table.colours[1] == (255, 0, 51)


@pytest.mark.parametrize("layout", ["subjects", "folders", "list"])
def test_overlapping_masks_make_a_class_of_each_combination(layout, tmp_path, terminal):
    entries = []
    for case in ("s0", "s1"):
        image, masks = (
            (f"{case}/ct", f"{case}/segmentations") if layout == "subjects" else (f"images/{case}", f"labels/{case}")
        )
        entries.append({"image": f"{image}.nii.gz", "label": [f"{masks}/{name}.nii.gz" for name, _ in STRUCTURES]})
        save(tmp_path / entries[-1]["image"], IMAGE, CT_AFFINE)
        for path, (name, id_) in zip(entries[-1]["label"], STRUCTURES, strict=True):
            save(tmp_path / path, np.uint8(255) * (IDS > 0 if name == "body" else IDS == id_), CT_AFFINE)
    (tmp_path / "list.json").write_text(json.dumps({"training": entries}))
    found = whole_survey(tmp_path / "list.json" if layout == "list" else tmp_path)
    assert len(found.training) == 2
    assert found.table.structures.names == ["background", "body", "bone", "kidney_left", "kidney_right"]
    assert found.table.names[5:] == ["bone + body", "kidney_left + body", "kidney_right + body"]
    assert np.array_equal(names_of(found), np.where(IDS > 1, np.char.add(NAMED.astype(str), " + body"), NAMED))
    assert "several structures" not in terminal.readouterr().err


def test_a_sliver_of_overlap_goes_to_the_smaller_structure_with_a_warning(tmp_path, terminal):
    small = np.zeros(IDS.shape, np.uint8)
    small[:6] = 1
    large = 1 - small
    large[5, :3, 0] = 1
    for name, array in {"ct": IMAGE, "segmentations/small": small, "segmentations/large": large}.items():
        save(tmp_path / "s0" / f"{name}.nii.gz", array, CT_AFFINE)
    found = whole_survey(tmp_path)
    assert np.array_equal(names_of(found), np.where(small, "small", "large"))
    assert "3 voxels lie in several structures" in terminal.readouterr().err


def test_many_masks_take_the_memory_of_a_few(tmp_path):
    ids = np.arange(48**3).reshape(48, 48, 48) // 400
    peaks = []
    for count in (10, 200):
        save(tmp_path / f"{count}" / "images" / "a.nii", ids.astype(np.float32))
        for id_ in range(count):
            save(tmp_path / f"{count}" / "labels" / "a" / f"m{id_}.nii", (ids == id_).astype(np.uint8))
        tracemalloc.start()
        assert whole_survey(tmp_path / f"{count}").table.names[1:] == [f"m{id_}" for id_ in range(count)]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 30 * ids.size


def test_labels_on_other_grids_are_brought_onto_the_images(tmp_path, terminal):
    labels = nib.Nifti1Image(IDS, CT_AFFINE)
    finer = nib.Nifti1Image(IDS.repeat(2, 0), nib.affines.from_matvec(np.diag([2, 4, 4]), [-1, 0, 0]))
    for name, moved in {"turned": labels.as_reoriented([[1, -1], [0, 1], [2, -1]]), "fine": finer}.items():
        save(tmp_path / "images" / f"{name}.nii", IMAGE, CT_AFFINE)
        save(tmp_path / "labels" / f"{name}.nii", np.asarray(moved.dataobj), moved.affine)
    save(tmp_path / "images" / "wider.nii", np.pad(IMAGE, 2), nib.affines.from_matvec(CT_AFFINE[:3, :3], [-8] * 3))
    save(tmp_path / "labels" / "wider.nii", IDS, CT_AFFINE)
    found = whole_survey(tmp_path)
    assert terminal.readouterr().err.count("is resampled onto that of") == 3
    assert all(np.array_equal(labels_of(found, index), np.pad(IDS, 2 * (index == 2))) for index in range(3))


@pytest.mark.parametrize("codes", [(1, 2), (0, 0)])
def test_labels_that_itk_wrote_for_an_image_are_taken_voxel_for_voxel(codes, tmp_path):
    image = nib.Nifti1Image(IMAGE, None)
    image.set_qform(CT_AFFINE, codes[0])
    image.set_sform(nib.affines.from_matvec(CT_AFFINE[:3, :3], [15] * 3), codes[1])
    for kind in ("images", "labels"):
        (tmp_path / kind).mkdir()
    nib.save(image, tmp_path / "images" / "a.nii")
    labels = sitk.GetImageFromArray(IDS.T)
    labels.CopyInformation(sitk.ReadImage(tmp_path / "images" / "a.nii"))
    sitk.WriteImage(labels, tmp_path / "labels" / "a.nii")
    assert not np.allclose(*(nib.load(tmp_path / kind / "a.nii").affine for kind in ("images", "labels")))
    assert np.array_equal(labels_of(whole_survey(tmp_path)), IDS)


@pytest.mark.parametrize(
    ("name", "scheme"), [("PET", "robust"), ("noNorm", "nonorm"), ("rescale_to_0_1",) * 2, ("CT", "ct")]
)
def test_a_coarser_modality_is_resampled_and_normalised_by_its_name(name, scheme, tmp_path):
    ramp = np.indices((8, 16, 16))[0] * 8.0 + 2
    coarse = nib.affines.from_matvec(np.diag([8, 4, 4]), [2, 0, 0])
    save(tmp_path / "imagesTr" / "a_0000.nii", IMAGE, CT_AFFINE)
    save(tmp_path / "imagesTr" / "a_0001.nii", ramp, coarse)
    save(tmp_path / "labelsTr" / "a.nii", IDS, CT_AFFINE)
    (tmp_path / "dataset.json").write_text(json.dumps({"channel_names": {"ct": "CT", "another": name}}))
    found = whole_survey(tmp_path)
    plan = planned(found)
    assert (plan.modalities, plan.schemes) == (["CT", name], ["ct", scheme])
    assert plan.describe()["modalities"].count("resampled onto the first") == 1
    np.testing.assert_allclose(read_scan(open_scan(found.training[0].images, 2))[1, 1:-1, 0, 0], 4 * np.arange(1, 15))


def test_a_ct_that_is_padded_with_the_least_int16_is_taken_for_ct(tmp_path):
    save(tmp_path / "images" / "a.nii", np.pad(IMAGE, 2, constant_values=-32768))
    save(tmp_path / "labels" / "a.nii", np.pad(IDS, 2))
    assert whole_survey(tmp_path).modalities == ["CT"]


def test_scans_that_are_numbered_from_zero_are_no_modalities(tmp_path):
    for number in range(3):
        save(tmp_path / "images" / f"PID_000{number}.nii", IMAGE)
        save(tmp_path / "labels" / f"PID_000{number}.nii", IDS)
    assert [case.name for case in find_scans(tmp_path / "images", ["CT"])] == [
        c.name for c in whole_survey(tmp_path).training
    ]
    assert len(find_scans(tmp_path / "images", ["a", "b", "c"])) == 1


def test_nnunets_dataset_key_keeps_its_case_names_and_its_regions_are_scored(tmp_path):
    cases = {
        name: {"images": [f"images/c{at}.nii.gz"], "label": f"labels/c{at}.nii.gz"} for at, name in enumerate("xy")
    }
    labels = {"background": 0, "all": [1, 17, 53, 2035], "kidneys": [17, 53], "bone": 2035}
    data = make_ct_dataset(tmp_path / "data", 2, dataset=cases, labels=labels)
    (data / "splits_final.json").write_text('[{"train": ["y"], "val": ["x"]}]')
    bundle = run("onehot", "train", data, tmp_path / "out", **TINY)
    assert read_plan(bundle).label_ids == list(CT_LABELS.values())
    summary = json.loads(
        (run(bundle, "evaluate", data, tmp_path / "s", cases="validation") / "scores.json").read_text()
    )
    first = voxels(tmp_path / "s" / "x_seg.nii.gz") > 0
    second = IDS > 0
    assert summary["regions"][0] == {
        "name": "all",
        "cases": 1,
        "dice": 2 * (first & second).sum() / (first.sum() + second.sum()),
    }


def make_bids(root):
    for name in ("sub-01/ses-a/anat/sub-01_ses-a", "sub-01/ses-b/anat/sub-01_ses-b_run-1", "sub-02/anat/sub-02"):
        save(root / f"{name}_T1w.nii.gz", IMAGE, CT_AFFINE)
        save(root / "derivatives" / "mine" / f"{name}_desc-manual_dseg.nii.gz", IDS, CT_AFFINE)
    save(root / "sub-02" / "anat" / "sub-02_T2w.nii.gz", IMAGE, CT_AFFINE)
    (root / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.8.0"}')
    (root / "derivatives" / "mine" / "dseg.tsv").write_text(
        "index\tname\n" + "".join(f"{i}\t{n}\n" for n, i in STRUCTURES)
    )
    return root


def test_bids_scans_pair_with_their_dseg_and_results_form_a_derivative(ct_model, tmp_path, terminal):
    root = make_bids(tmp_path)
    out = run(ct_model, "inference", root, root / "derivatives" / "compactseg")
    assert sorted(path.name for path in out.rglob("*.nii.gz")) == [
        f"sub-{name}_dseg.nii.gz" for name in ("01_ses-a", "01_ses-b_run-1", "02_desc-T1w", "02_desc-T2w")
    ]
    assert (out / "dseg.tsv").read_text().splitlines()[2].startswith("1\tbody\t#")
    found = whole_survey(root)
    assert (len(found.training), found.modalities, found.table.names) == (3, ["T1w"], list(CT_LABELS))
    assert [len(find_scans(root, modalities)) for modalities in (["T1"], ["T2w"])] == [3, 1]
    assert "sub-02_T2w.nii.gz: not used" in terminal.readouterr().err
    shutil.copytree(root / "derivatives" / "mine", root / "derivatives" / "other")
    with pytest.raises(InputError, match="mine, .*other all have"):
        whole_survey(root)
    assert len(whole_survey(root / "derivatives" / "other").training) == 3


@needs_shared
@pytest.mark.parametrize("labels", ["Segmentation.seg.nrrd", "SegmentationOverlapping.seg.nrrd", "example_seg_fast"])
def test_real_segmentations_train_with_their_own_names(labels, tmp_path):
    source = SHARED / "volumes" / ("slicerio" if "nrrd" in labels else "totalsegmentator")
    image = source / ("CTChest4.nrrd" if "nrrd" in labels else "example_ct_sm.nii.gz")
    (tmp_path / "list.json").write_text(json.dumps([{"image": str(image), "label": str(source / labels)}]))
    table = read_plan(run("onehot", "train", tmp_path / "list.json", tmp_path / "out", **TINY)).table
    assert bool(table.combinations) == ("Overlapping" in labels)
    assert (table.names[1] == "ribs") if "nrrd" in labels else (len(table) == 118 and "liver" in table.names)
