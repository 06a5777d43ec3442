"""Volumes as microscopes' programs store them. Each function takes an array (x, y, z) and its voxel size in µm."""

import numpy as np
import tifffile
import zarr


def save_imagej(path, values, size, **options):
    metadata = {"spacing": size[2], "unit": "\\u00B5m", "axes": "ZYX"}
    tifffile.imwrite(path, values.T, imagej=True, resolution=(1 / size[0], 1 / size[1]), metadata=metadata, **options)
    return path


def save_ome_tiff(path, values, size, levels=0, **options):
    metadata = {"axes": "ZYX", **{f"PhysicalSize{axis}": float(each) for axis, each in zip("XYZ", size, strict=True)}}
    options |= {"photometric": "minisblack"}
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(values.T, metadata=metadata, subifds=levels, **options)
        for level in range(1, levels + 1):
            file.write(values[:: 2**level, :: 2**level].T, subfiletype=1, **options)
    return path


def save_slices(folder, values, size, **options):
    """Numbered without leading zeros."""
    folder.mkdir(parents=True)
    for z in range(values.shape[2]):
        metadata = {"spacing": size[2], "unit": "um"}
        resolution = (1 / size[0], 1 / size[1])
        tifffile.imwrite(
            folder / f"z{z}_c1.tif", values[..., z].T, imagej=True, resolution=resolution, metadata=metadata, **options
        )
    return folder


def describe_pyramid(group, size, levels, version="0.5", unit="micrometer"):
    """Its arrays have the axes t, c, z, y and x. Each level has the mean of eight voxels of the last."""
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", **({"unit": unit} if unit else {})} for name in "zyx"]
    steps = [np.array(size[::-1], float) * 2**level for level in range(levels + 1)]
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": [1, 1, *step]},
                {"type": "translation", "translation": [0, 0, *(step - steps[0]) / 2]},
            ],
        }
        for level, step in enumerate(steps)
    ]
    pyramid = {"axes": axes, "datasets": datasets}
    described = {"version": version, "multiscales": [pyramid]}
    group.attrs.update({"ome": described} if version == "0.5" else {"multiscales": [pyramid | {"version": version}]})


def save_zarr(path, values, size, levels=0, chunks=(16, 16, 16), version="0.5", unit="micrometer"):
    group = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    describe_pyramid(group, size, levels, version, unit)
    for level in range(levels + 1):
        group.create_array(str(level), data=values.T[None, None], chunks=(1, 1, *chunks))
        even = np.pad(values, [(0, side % 2) for side in values.shape], "edge")
        values = even.reshape([n for side in even.shape for n in (side // 2, 2)]).mean((1, 3, 5)).astype(values.dtype)
    return path
