"""TorchScript and ONNX files of a trained bundle."""

from __future__ import annotations

import io
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import torch
from monai.bundle import ckpt_export
from monai.utils import optional_import
from torch import Tensor, nn

from compactseg.bundle.loading import build_network, load_pipeline
from compactseg.bundle.metadata import read_plan
from compactseg.bundle.references import mark_descriptions
from compactseg.bundle.source import BundleSource
from compactseg.bundle.weights import load_weights, weights_file
from compactseg.errors import InputError, warn
from compactseg.files import write_json
from compactseg.inference.stages import FOLDER
from compactseg.ledger import write_result
from compactseg.networks.segmenter import Segmenter
from compactseg.own_modules import OwnModules
from compactseg.plan import Plan


class _RowsToIds(nn.Module):
    def __init__(self, network: Segmenter) -> None:
        super().__init__()
        self.decoder = network.decoder
        self.label_ids = nn.Buffer(network.label_ids)

    def forward(self, rows: Tensor) -> Tensor:
        return self.label_ids[self.decoder(rows)]


def warn_of_other_tools(bundle: Path, plan: Plan) -> None:
    if plan.label_ids[-1] > 255:
        warn(
            f"{bundle}: its label ids reach {plan.label_ids[-1]}. MONAI Deploy and MONAI Label's plugin for 3D Slicer "
            "cast results to 8 bits, so ids above 255 wrap around there"
        )


def _exported_plan(bundle: Path) -> Plan:
    plan = read_plan(bundle)
    warn_of_other_tools(bundle, plan)
    if plan.first_stage:
        warn(f"{bundle}: the export holds its second model alone; export {bundle / FOLDER} too, and mask scans by it")
    return plan


def export_torchscript(bundle: Path) -> list[Path]:
    """models/model.ts, by MONAI's `ckpt_export`. That of a `Segmenter` has the method `decode`."""
    weights = weights_file(bundle)
    load_weights(build_network(bundle), weights)  # for a clear refusal of weights that don't fit
    _exported_plan(bundle)
    source = BundleSource.read(bundle)
    mark_descriptions(source.configs["inference.json"])
    with tempfile.TemporaryDirectory() as scratch, OwnModules(bundle).in_reach():
        config, metadata, path = (Path(scratch, name) for name in ("inference.json", "metadata.json", "model.ts"))
        write_json(config, source.configs["inference.json"])
        write_json(metadata, source.metadata)
        ckpt_export(config_file=str(config), meta_file=str(metadata), ckpt_file=str(weights), filepath=str(path))
        write_result(weights.with_name(path.name), _without_source_maps(path))
    return [weights.with_name(path.name)]


def _without_source_maps(path: Path) -> bytes:
    """Those hold the paths of the installation."""
    content = io.BytesIO()
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(content, "w") as kept:
        for member in whole.infolist():
            if not member.filename.endswith(".debug_pkl"):
                kept.writestr(zipfile.ZipInfo(member.filename), whole.read(member), member.compress_type)
    return content.getvalue()


def export_onnx(bundle: Path) -> list[Path]:
    """models/model.onnx, from one patch to the narrow output, and models/decoder.onnx, from its rows to label ids."""
    if not optional_import("onnxscript")[1]:
        raise InputError("an ONNX export needs compactseg's extra [onnx]")
    weights = weights_file(bundle)
    plan = _exported_plan(bundle)
    network: Any = load_pipeline(bundle, device="cpu").network
    patch = torch.zeros(1, plan.in_channels, *plan.patch_size)
    rows = torch.zeros(8, network.head.out_channels)
    graphs = {
        "model.onnx": (network, patch, "image", "pred", None),
        "decoder.onnx": (_RowsToIds(network).eval(), rows, "rows", "ids", ({0: torch.export.Dim("voxels")},)),
    }
    for name, (module, example, source, result, free) in graphs.items():
        program = torch.onnx.export(
            module,
            (example,),
            input_names=[source],
            output_names=[result],
            dynamic_shapes=free,
            dynamo=True,
            verbose=False,
        )
        assert program is not None
        model = program.model_proto
        for node in model.graph.node:
            del node.metadata_props[:]  # stack traces, which hold local paths
        write_result(weights.with_name(name), model.SerializeToString())
    return [weights.with_name(name) for name in graphs]
