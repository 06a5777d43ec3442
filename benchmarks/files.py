"""Sides that go from file to file."""

import time
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from monai import transforms
from monai.data import Dataset
from monai.inferers import sliding_window_inference
from torch.nn import functional as F

import compactseg as cs
from benchmarks.meter import DEVICE, measure
from compactseg import wiring
from compactseg.bundle.loading import build_network
from compactseg.bundle.metadata import read_plan
from compactseg.kernels.devices import autocast
from tests.helpers import run, save, voxels

# Only what the peers can do too.
PLAIN = {"schemes": ["nonzero"], "first_stage": None, "expected": None}


def _model(bundle, spacing):
    """A trained network, applied at a spacing with windows of 96 mm."""
    network = wiring.trained_network(build_network(Path(bundle)), read_plan(Path(bundle)), bundle, DEVICE)
    return network, replace(read_plan(Path(bundle)), spacing=[spacing] * 3, patch_size=[96 // spacing] * 3, **PLAIN)


def _segment(network, plan, scans, folder, overlap=0.5):
    """What inference.json wires up."""
    prepare = transforms.Compose(
        [
            wiring.LoadScand("image", channels=1),
            wiring.CropToContentd("image", any_padding=plan.any_padding, schemes=plan.schemes, around_body=None),
            wiring.NormalizeScand("image", schemes=plan.schemes, windows=plan.windows),
            wiring.ResampleScand("image", pixdim=plan.spacing),
        ]
    )
    evaluator = wiring.ScanEvaluator(
        device=DEVICE,
        dataset=Dataset([{"image": scan, "name": "result"} for scan in scans], prepare),
        network=network,
        inferer=cs.StreamedInferer(plan.patch_size, overlap=overlap, amp=True),
        postprocessing=wiring.RestoreLabelsd("pred"),
        val_handlers=[wiring.ResultSaver(folder, plan, checksum="", overwrite=True)],
    )
    evaluator.run()


def compactseg(bundle, spacing, scans, folder):
    network, plan = _model(bundle, spacing)
    return measure(lambda: _segment(network, plan, scans, folder))


def _scores(network, window):
    """The same network with its dense last layer. The scores come channels-first, as the peers' buffers are."""
    with autocast(DEVICE, True):
        features = network.features(window.contiguous(memory_format=torch.channels_last_3d))
        scores = torch.addmm(network.head.bias[:, None], network.head.weight, features[0].flatten(1))
    return scores.view(1, -1, *window.shape[2:])


def monai(bundle, spacing, scans, folder):
    network, plan = _model(bundle, spacing)

    @torch.no_grad()
    def work():
        image = transforms.LoadImage(ensure_channel_first=True)(scans[0])
        turn = transforms.Orientation("RAS")
        crop = transforms.CropForeground(allow_smaller=True)
        cropped = crop(turn(image))
        plain = cropped.as_tensor()[None].to(DEVICE)
        plain = (plain - plain[plain != 0].mean()) / plain[plain != 0].std()
        small = F.interpolate(plain, [round(n / spacing) for n in plain.shape[2:]], mode="trilinear")
        scores = sliding_window_inference(small, plan.patch_size, 1, lambda x: _scores(network, x), 0.5, "gaussian")
        scores = F.interpolate(scores, plain.shape[2:], mode="trilinear") if spacing != 1 else scores
        cropped.array = network.label_ids[scores[0].max(0, keepdim=True).indices].cpu()  # faster than argmax
        labels = turn.inverse(crop.inverse(cropped))
        save(Path(folder) / "result_seg.nii.gz", labels.numpy()[0].astype(np.uint8), image.affine.numpy())

    return measure(work)


def nnunet(bundle, spacing, scans, folder):
    from nnunetv2.imageio.nibabel_reader_writer import NibabelIOWithReorient
    from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor
    from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

    network, plan = _model(bundle, spacing)
    tissue = voxels(scans[0])[voxels(scans[0]) != 0]
    mean = float(tissue.mean())
    deviation = float(tissue.std())

    class InItsAxisOrder(torch.nn.Module):
        def forward(self, x):
            return _scores(network, (x.permute(0, 1, 4, 3, 2) - mean) / deviation).permute(0, 1, 4, 3, 2)

    class Ids(NibabelIOWithReorient):
        def write_seg(self, classes, path, properties):
            super().write_seg(np.array(plan.label_ids, np.uint8)[classes], path, properties)

    configuration = {"preprocessor_name": "DefaultPreprocessor", "spacing": plan.spacing, "patch_size": plan.patch_size}
    configuration |= {"normalization_schemes": ["NoNormalization"], "use_mask_for_norm": [False], "architecture": {}}
    for kind in ("data", "seg", "probabilities"):  # its own default resampler, linear like ours
        configuration[f"resampling_fn_{kind}"] = "resample_data_or_seg_to_shape"
        configuration[f"resampling_fn_{kind}_kwargs"] = {
            "is_seg": kind == "seg",
            "order": 1,
            "order_z": 0,
            "force_separate_z": None,
        }
    plans = {"configurations": {"3d": configuration}, "transpose_forward": [0, 1, 2], "transpose_backward": [0, 1, 2]}
    plans |= {"foreground_intensity_properties_per_channel": {"0": {}}, "label_manager": "LabelManager"}
    manager = type("Plans", (PlansManager,), {"image_reader_writer_class": Ids})(plans)
    labels = {"background": 0} | {str(index): index for index in range(1, plan.num_classes)}
    description = {"labels": labels, "file_ending": ".nii.gz", "channel_names": {"0": "T1"}}
    predictor = nnUNetPredictor(use_mirroring=False, device=DEVICE, allow_tqdm=False)
    predictor.manual_initialization(
        InItsAxisOrder(), manager, manager.get_configuration("3d"), [{}], description, "", None
    )
    Path(folder).mkdir(parents=True, exist_ok=True)

    def work():
        image, properties = NibabelIOWithReorient().read_images(scans)
        predictor.predict_single_npy_array(image, properties, None, str(Path(folder) / "result_seg"))

    return measure(work)


def tiled(scan, copies, folder):
    """A file with copies of a scan's brain, one above the other."""
    image = nib.load(scan)
    brain = transforms.CropForeground(allow_smaller=True)(np.asarray(image.dataobj)[None])[0].numpy().astype(np.int16)
    return str(save(Path(folder) / f"tiled{copies}.nii.gz", np.tile(brain, (1, 1, copies)), image.affine))


def bundle_run(bundle, config, data, folder, options):
    return measure(lambda: run(Path(bundle), config, data, folder, **options) and None)


def data_wait(data, folder):
    """The share of a fast training's steps that is spent making patches."""
    spent = {}

    def timed(owner, name):
        function = getattr(owner, name)

        def wrapper(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            spent[name] = spent.get(name, 0) + time.perf_counter() - start
            return result

        setattr(owner, name, wrapper)

    timed(wiring.PatchDataset, "__getitem__")
    timed(wiring.Trainer, "_iteration")
    run(
        "onehot",
        "train",
        data,
        folder,
        preset="fast",
        spacing=2,
        epochs=1,
        iterations_per_epoch=40,
        val_fraction=0,
        workers=0,
    )
    return spent["__getitem__"] / sum(spent.values())
