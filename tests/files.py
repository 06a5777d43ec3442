"""Writing scans and labels as other programs do."""

import locale

import numpy as np
import SimpleITK as sitk

LPS = np.diag([-1, -1, 1, 1])


def itk_image(array, affine):
    image = sitk.GetImageFromArray(array.T)
    matrix = LPS @ affine
    spacing = np.linalg.norm(matrix[:3, :3], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((matrix[:3, :3] / spacing).ravel().tolist())
    image.SetOrigin(matrix[:3, 3].tolist())
    return image


def save_itk(path, array, affine, segments=()):
    """`segments` are the name and the value of each, as 3D Slicer notes them."""
    image = itk_image(array, affine)
    for index, (name, value) in enumerate(segments):
        for key, text in {"ID": f"s{index}", "Name": name, "LabelValue": value, "Layer": 0, "Color": "1 0 0.2"}.items():
            image.SetMetaData(f"Segment{index}_{key}", str(text))
    path.parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteImage(image, path, True)
    return path


def save_dicom(folder, array, affine, *, series=1, compressed=False, moved=lambda index, position: position):
    """A slice a file, without endings and in shuffled order. `moved` may change a position, or drop its slice."""
    image = itk_image(array, affine)
    writer = sitk.ImageFileWriter()
    folder.mkdir(parents=True, exist_ok=True)
    writer.SetImageIO("GDCMImageIO")
    writer.KeepOriginalImageUIDOn()
    writer.SetUseCompression(compressed)
    for index, number in enumerate(np.random.default_rng(0).permutation(array.shape[2])):
        position = moved(index, np.array(image.TransformIndexToPhysicalPoint((0, 0, index))))
        if position is None:
            continue
        facing = np.reshape(image.GetDirection(), (3, 3)).T[:2].ravel()
        plane = image[:, :, index]
        tags = {"0020|0032": position, "0020|0037": facing}
        tags = {key: "\\".join(f"{each:.8g}" for each in values) for key, values in tags.items()}
        tags |= {"0008|0060": "CT", "0020|000e": f"1.2.826.0.1.{series}", "0020|0011": str(series)}
        for key, text in tags.items():
            plane.SetMetaData(key, text)
        writer.SetFileName(str(folder / f"IM{series}{number:03d}"))
        settings = locale.setlocale(locale.LC_ALL)
        writer.Execute(plane)
        locale.setlocale(locale.LC_ALL, settings)  # GDCM's writer resets it
    return folder
