"""DICOM as scanners write it. Arrays are (x, y, z), and slices are 4 mm apart unless they are placed otherwise."""

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

STEP = 4.0
AFFINE = np.diag([-STEP, -STEP, STEP, 1])
AXIAL = [1, 0, 0, 0, 1, 0]


def item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def image_dataset(planes, kind, series=1, **tags):
    """`planes` are (frames, x, y)."""
    planes = np.asarray(planes)
    dataset = item(
        SOPClassUID=kind,
        SOPInstanceUID=uid.generate_uid(),
        StudyInstanceUID="1.2.826.0.1",
        FrameOfReferenceUID="1.2.826.0.2",
        SeriesInstanceUID=f"1.2.826.0.1.{series}",
        SeriesNumber=series,
        Modality="CT" if kind == uid.CTImageStorage else "MR",
        ImageType=["ORIGINAL", "PRIMARY", "M"],
        Columns=planes.shape[1],
        Rows=planes.shape[2],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=8 * planes.itemsize,
        BitsStored=8 * planes.itemsize,
        HighBit=8 * planes.itemsize - 1,
        PixelRepresentation=int(planes.dtype.kind == "i"),
        PixelData=planes.transpose(0, 2, 1).tobytes(),
    )
    dataset.update(tags)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def saved(dataset, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def save_slice(path, plane, position, compression=None, **tags):
    geometry = {"ImagePositionPatient": list(position), "ImageOrientationPatient": AXIAL, "PixelSpacing": [STEP] * 2}
    dataset = image_dataset([plane], uid.CTImageStorage, **geometry | tags)
    if compression:
        dataset.compress(compression, generate_instance_uid=False)
    return saved(dataset, path)


def save_series(folder, array, slices=None, start="", **tags):
    for z in range(array.shape[2]) if slices is None else slices:
        save_slice(folder / f"{start}{z}.dcm", array[..., z], (0, 0, STEP * z), **{"InstanceNumber": z + 1} | tags)
    return folder


def frame_at(z, **groups):
    """A frame's functional groups, each given as its tags."""
    groups = {"PlanePositionSequence": {"ImagePositionPatient": [0, 0, STEP * z]}} | groups
    return item(**{name: [item(**tags)] for name, tags in groups.items()})


def save_frames(path, planes, frames, kind=uid.EnhancedMRImageStorage, **tags):
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL)],
        PixelMeasuresSequence=[item(PixelSpacing=[STEP] * 2, SliceThickness=STEP)],
    )
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": frames}
    return saved(image_dataset(planes, kind, NumberOfFrames=len(frames), **groups | tags), path)


def save_multi_frame(path, array, slices=None):
    slices = range(array.shape[2]) if slices is None else slices
    return save_frames(path, [array[..., z] for z in slices], [frame_at(z) for z in slices])


def save_segmentation(path, masks):
    """`masks` go by their names. Empty frames are left out."""
    found = [
        (number, z, mask[..., z])
        for number, mask in enumerate(masks.values(), 1)
        for z in range(mask.shape[2])
        if mask[..., z].any()
    ]
    planes = np.array([plane for _, _, plane in found], np.uint8)
    bits = np.packbits(planes.transpose(0, 2, 1), bitorder="little").tobytes()
    return save_frames(
        path,
        planes,
        [frame_at(z, SegmentIdentificationSequence={"ReferencedSegmentNumber": number}) for number, z, _ in found],
        uid.SegmentationStorage,
        Modality="SEG",
        SegmentationType="BINARY",
        SegmentSequence=[item(SegmentNumber=number, SegmentLabel=name) for number, name in enumerate(masks, 1)],
        BitsAllocated=1,
        BitsStored=1,
        HighBit=0,
        PixelData=bits + b"\0" * (len(bits) % 2),
    )
