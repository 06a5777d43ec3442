import gzip
import struct
import sys

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from compactseg import InputError
from compactseg.datasets.scans import find_scans
from compactseg.formats.volumes import open_volume
from tests.helpers import make_dataset, save, shell


def labels(tmp_path, values):
    return open_volume(save(tmp_path / "l.nii", np.array(values, np.float32).reshape(-1, 1, 1))).read_labels()


def test_float_labels_are_rounded(tmp_path):
    assert labels(tmp_path, [3.0, 2034.9999, 0.9882, -0.001]).ravel().tolist() == [3, 2035, 1, 0]


@pytest.mark.parametrize(("value", "cause"), [(2.5, "2.5 .*interpolated"), (np.nan, "nan"), (-1, "-1 is not between")])
def test_other_label_values_are_refused(tmp_path, value, cause):
    with pytest.raises(InputError, match=f"l.nii.*{cause}"):
        labels(tmp_path, [1, value])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory")
def test_huge_claims_are_refused_under_a_2_gib_cap(tmp_path):
    data = make_dataset(tmp_path / "data", 3, labels=None)
    for case, size in (("case0", 30000), ("case1", 1200)):
        header = nib.Nifti1Image(np.zeros((2, 2, 2), np.float32), np.eye(4)).to_bytes()
        claim = header[:42] + struct.pack("<3h", size, size, size) + header[48:]
        (data / "imagesTr" / f"{case}_0000.nii.gz").write_bytes(gzip.compress(claim))
    save(data / "labelsTr" / "case2.nii.gz", np.arange(42**3, dtype=np.int32).reshape(42, 42, 42))
    capped = ["bash", "-c", 'ulimit -d 2097152 && exec "$@"', "-", sys.executable, "-m", "compactseg"]
    said = shell([*capped, "check", data], status=1)
    assert "30000 x 30000 x 30000 voxels; the limit" in said
    assert "1200 voxels, more than the file holds" in said
    assert "74,088 classes, and the limit is 65,536" in said


@pytest.mark.parametrize("ending", ["nii", "nii.gz", "mgz", "nrrd", "mha", "packed.nrrd", "packed.mha"])
@pytest.mark.parametrize("kept", [0, 10, 200, -400])
def test_a_file_cut_anywhere_is_refused(tmp_path, ending, kept):
    path = tmp_path / f"a.{ending}"
    noise = np.random.default_rng(0).random((9, 9, 9), np.float32)
    if ending.endswith(("nrrd", "mha")):
        sitk.WriteImage(sitk.GetImageFromArray(noise), path, "packed" in ending)
    else:
        nib.save(nib.Nifti1Image(noise, np.eye(4)), path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"a.{ending}.*truncated"):
        open_volume(path).read_image()


def test_a_flipped_bit_in_a_compressed_file_is_noticed(tmp_path):
    plain = save(tmp_path / "a.nii", np.ones((30, 30, 30), np.float32)).read_bytes()
    packed = bytearray(gzip.compress(plain, compresslevel=0))
    packed[5000] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        open_volume(tmp_path / "a.nii.gz").read_image()


def test_a_pair_is_one_scan_and_needs_both_files(tmp_path):
    nib.save(nib.AnalyzeImage(np.arange(8, dtype=np.int16).reshape(2, 2, 2), np.eye(4)), tmp_path / "a.img")
    (case,) = find_scans(tmp_path, ["T1"])
    assert open_volume(case.images[0]).read_image().ravel().tolist() == list(range(8))
    (tmp_path / "a.img").unlink()
    with pytest.raises(InputError, match="its .img file is missing"):
        open_volume(case.images[0])


def test_microns_become_millimetres(tmp_path):
    image = nib.Nifti1Image(np.ones((2, 2, 2), np.float32), np.diag([25, 25, 50, 1]))
    image.header.set_xyzt_units("micron")
    nib.save(image, tmp_path / "a.nii")
    assert np.allclose(open_volume(tmp_path / "a.nii").world, np.diag([0.025, 0.025, 0.05, 1]))
