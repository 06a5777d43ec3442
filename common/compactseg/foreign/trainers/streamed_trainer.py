"""nnU-Net's own training and validation, with the streamed loss."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from nnunetv2.configuration import default_num_processes
from nnunetv2.evaluation.evaluate_predictions import compute_metrics_on_folder
from nnunetv2.training.loss.deep_supervision import DeepSupervisionWrapper
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from torch import Tensor, nn
from torch.nn import functional as F

from compactseg import processes
from compactseg.encoding.decoders import ArgmaxDecoder
from compactseg.encoding.losses import TwoStepLoss
from compactseg.encoding.regions import RegionLoss
from compactseg.encoding.softmax_losses import StreamedDiceCELoss
from compactseg.errors import InputError
from compactseg.foreign.nnunet_networks import averaged
from compactseg.foreign.nnunet_steps import NnunetInferer, uncropped, with_way_back
from compactseg.networks.last_layers import ConvolutionHead, is_pointwise
from compactseg.networks.lean.layers import UNetLayers, Unusual, nnunet_layers
from compactseg.networks.lean.passes import unet_features
from compactseg.networks.lean.stepping import sample_by_sample
from compactseg.networks.segmenter import Segmenter


class _LastLayer(nn.Module):
    """A last layer with its place in the checkpoint. While `deferred`, it leaves its work to the loss."""

    transposed = False

    def __init__(self, stock: Any) -> None:
        super().__init__()
        if not isinstance(stock, nn.Conv2d | nn.Conv3d) or not is_pointwise(stock):
            raise InputError("this network's last layers are no convolutions of size 1, so they can't be streamed")
        self.weight = stock.weight
        self.bias = stock.bias
        self.deferred = True

    def forward(self, input: Tensor) -> Tensor:
        if self.deferred:
            return input
        return (F.conv2d if input.dim() == 4 else F.conv3d)(input, self.weight, self.bias)


class _LevelLoss(nn.Module):
    """nnU-Net's loss, whose Dice term is 1 less than ours, on the features of any one level."""

    def __init__(self, losses: list[TwoStepLoss]) -> None:
        super().__init__()
        self.losses = losses

    def forward(self, level: tuple[int, Tensor] | Tensor, target: Tensor) -> Tensor:
        number, features = (0, level) if isinstance(level, Tensor) else level
        return self.losses[number](features, target) - 1


class _AllLevels(nn.Module):
    """Tells nnU-Net's weighted sum which level each output is."""

    def __init__(self, weighted: DeepSupervisionWrapper) -> None:
        super().__init__()
        self.weighted = weighted

    def forward(self, outputs: list[Tensor], targets: list[Tensor]) -> Tensor:
        return self.weighted(list(enumerate(outputs)), targets)


class nnUNetTrainerStreamed(nnUNetTrainer):
    """Its checkpoints hold the weights of nnU-Net's stock network."""

    def _unwrapped(self) -> Any:
        network = getattr(self.network, "module", self.network)
        return getattr(network, "_orig_mod", network)

    def _last_layers(self) -> list[Any]:
        """Finest first."""
        return list(self._unwrapped().decoder.seg_layers)[::-1]

    def _defer(self, deferred: bool) -> None:
        for layer in self._last_layers():
            layer.deferred = deferred

    def _head(self, layer: _LastLayer) -> ConvolutionHead:
        return ConvolutionHead(layer, regions=self.label_manager.has_regions)

    def _level_loss(self, layer: _LastLayer) -> Any:
        ignore = self.label_manager.ignore_label
        batch = self.configuration_manager.batch_dice
        if self.label_manager.has_regions:
            return RegionLoss(self._head(layer), batch=batch, has_ignore_mask=ignore is not None)
        return StreamedDiceCELoss(self._head(layer), batch=batch, ignore_index=-1 if ignore is None else ignore)

    def _build_loss(self) -> nn.Module:
        layers = self._unwrapped().decoder.seg_layers
        for level, stock_layer in enumerate(layers):
            layers[level] = _LastLayer(stock_layer)
        loss = _LevelLoss([self._level_loss(layer) for layer in self._last_layers()])
        stock = super()._build_loss()
        if not self.enable_deep_supervision:
            return loss
        # With several ranks, every last layer needs a gradient. A compiled graph gives none to ours.
        weights = [weight or 1e-6 * self.is_ddp for weight in stock.weight_factors]
        return _AllLevels(DeepSupervisionWrapper(loss, weights))

    def _segmenter(self) -> Segmenter:
        head = self._head(self._last_layers()[0])
        return Segmenter(self._unwrapped(), head, ArgmaxDecoder(head)).to(self.device)

    def _counts(self, features: Tensor, target: Tensor) -> Sequence[Tensor]:
        """The voxels of each structure or region in both, in the prediction and in the target."""
        if self.label_manager.has_regions:
            return self._level_loss(self._last_layers()[0]).sums(features, target, hard=True).sum(0)[:3].unbind()
        count = self.label_manager.num_segmentation_heads
        known = target < count  # the ignore label follows the classes
        true = target[known].long()
        predicted = self._segmenter().decode(features)[known]
        return [torch.bincount(each, minlength=count)[1:] for each in (true[true == predicted], predicted, true)]

    def validation_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        deep = self.enable_deep_supervision
        targets = [each.to(self.device, non_blocking=True) for each in (batch["target"] if deep else [batch["target"]])]
        with torch.autocast(self.device.type, enabled=self.device.type == "cuda"):
            outputs = self.network(batch["data"].to(self.device, non_blocking=True))
            loss = self.loss(outputs, targets if deep else targets[0])
        counts = self._counts(outputs[0] if deep else outputs, targets[0])
        hits, in_predicted, in_true = (each.detach().float().cpu().numpy() for each in counts)
        return {
            "loss": loss.detach().cpu().numpy(),
            "tp_hard": hits,
            "fp_hard": in_predicted - hits,
            "fn_hard": in_true - hits,
        }

    @contextmanager
    def _dense(self) -> Iterator[None]:
        self._defer(False)
        try:
            yield
        finally:
            self._defer(True)

    def perform_actual_validation(self, save_probabilities: bool = False) -> None:
        """Whole scans, streamed. Only where all the scores are asked for, for a file or a cascade, is it nnU-Net's."""
        if save_probabilities or self.configuration_manager.next_stage_names:
            with self._dense():
                return super().perform_actual_validation(save_probabilities)
        plans = self.plans_manager
        configuration = self.configuration_manager
        ending = self.dataset_json["file_ending"]
        folder = os.path.join(self.output_folder, "validation")
        writer = plans.image_reader_writer_class()
        os.makedirs(folder, exist_ok=True)
        self.set_deep_supervision_enabled(False)
        network = averaged(
            [self._segmenter()], self.inference_allowed_mirroring_axes, configuration, self.label_manager
        )
        inferer = NnunetInferer(configuration.patch_size, amp=self.device.type == "cuda")
        cases = self.dataset_class(
            self.preprocessed_dataset_folder,
            processes.share(self.do_split()[1]),
            folder_with_segs_from_previous_stage=self.folder_with_segs_from_previous_stage,
        )
        for name in cases.identifiers:
            self.print_to_log_file(f"predicting {name}")
            data, _, earlier, properties = cases.load_case(name)
            data = np.concatenate([data[:], earlier[:][None]], dtype=np.float32) if self.is_cascaded else data[:]
            labels = inferer(with_way_back(data, properties, plans, configuration)[None], network)[0, 0].numpy()
            writer.write_seg(uncropped(labels, properties, plans), os.path.join(folder, name + ending), properties)
        self.set_deep_supervision_enabled(True)
        processes.gather([])  # waits for the other ranks
        if processes.rank() == 0:
            self._score(folder, writer, ending)
        return None

    def _score(self, folder: str, writer: Any, ending: str) -> None:
        references = os.path.join(self.preprocessed_dataset_folder_base, "gt_segmentations")
        labels = self.label_manager
        summary = os.path.join(folder, "summary.json")
        scores = compute_metrics_on_folder(
            references,
            folder,
            summary,
            writer,
            ending,
            labels.foreground_regions if labels.has_regions else labels.foreground_labels,
            labels.ignore_label,
            default_num_processes,
        )
        self.logger.log_summary("final_val/foreground_dice", scores["foreground_mean"]["Dice"])
        self.print_to_log_file("Mean Validation Dice: ", scores["foreground_mean"]["Dice"], also_print_to_console=True)


class nnUNetTrainerLean(nnUNetTrainerStreamed):
    """The same gradients from a lean backbone, with one sample at a time in memory."""

    def _do_i_compile(self) -> bool:
        return False  # a compiled graph would keep the tensors that the lean one drops

    def _build_loss(self) -> nn.Module:
        loss = super()._build_loss()
        network = self._unwrapped()
        try:
            network.forward = partial(_lean_forward, network, nnunet_layers(network))
        except Unusual:
            raise InputError(
                f"{self.configuration_name}: its network is not nnU-Net's plain or residual U-Net in 3D with instance "
                "norms; use nnUNetTrainerStreamed"
            ) from None
        return loss

    def train_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        deep = self.enable_deep_supervision
        weights = [each for each in self.loss.weighted.weight_factors if each] if deep else [1.0]
        levels = (self.loss.weighted.loss if deep else self.loss).losses[: len(weights)]
        targets = [each.to(self.device, non_blocking=True) for each in (batch["target"] if deep else [batch["target"]])]
        scaler = self.grad_scaler or torch.GradScaler(self.device.type, enabled=False)

        def forward(image: Tensor) -> Any:
            with torch.autocast(self.device.type, enabled=self.device.type == "cuda"):
                return self.network(image)

        def weighted(terms: Sequence[Tensor]) -> Tensor:
            return torch.stack([weight * (term - 1) for weight, term in zip(weights, terms, strict=True)]).sum()

        self.optimizer.zero_grad()
        image = batch["data"].to(self.device, non_blocking=True)
        loss = sample_by_sample(
            self.network, forward, levels, image, targets, lambda each: scaler.scale(each).backward(), weighted
        )
        scaler.unscale_(self.optimizer)
        nn.utils.clip_grad_norm_(self.network.parameters(), 12)
        scaler.step(self.optimizer)
        scaler.update()
        return {"loss": loss.cpu().numpy()}


def _lean_forward(network: Any, layers: UNetLayers, image: Tensor) -> Any:
    """What the stock network's `forward` gives."""
    decoder = network.decoder
    levels = unet_features(layers, image, len(decoder.stages) if decoder.deep_supervision else 1, recompute=True)
    outputs = [layer(features) for layer, features in zip(decoder.seg_layers[::-1], levels, strict=False)]
    return outputs if decoder.deep_supervision else outputs[0]
