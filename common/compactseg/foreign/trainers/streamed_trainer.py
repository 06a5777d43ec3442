"""nnU-Net's own training and validation, with the streamed loss."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from nnunetv2.configuration import default_num_processes
from nnunetv2.evaluation.evaluate_predictions import compute_metrics_on_folder
from nnunetv2.training.loss.deep_supervision import DeepSupervisionWrapper
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from torch import Tensor, nn

from compactseg import processes
from compactseg.encoding.decoders import ArgmaxDecoder
from compactseg.encoding.softmax_losses import StreamedDiceCELoss
from compactseg.errors import InputError
from compactseg.foreign.nnunet import NnunetInferer, averaged, require_covered, uncropped, with_way_back
from compactseg.networks.cutting import ConvolutionHead
from compactseg.networks.lean.layers import UNetLayers, Unusual, nnunet_layers
from compactseg.networks.lean.passes import unet_features
from compactseg.networks.lean.stepping import sample_by_sample
from compactseg.networks.segmenter import Segmenter


class _LastLayer(nn.Conv3d):
    """A last layer with its place in the checkpoint. While `deferred`, it leaves its work to the loss."""

    def __init__(self, stock: nn.Conv3d) -> None:
        super().__init__(stock.in_channels, stock.out_channels, 1, device="meta")
        self.weight = stock.weight
        self.bias = stock.bias
        self.deferred = True

    def forward(self, input: Tensor) -> Tensor:
        return input if self.deferred else super().forward(input)


class _LevelLoss(nn.Module):
    """nnU-Net's `DC_and_CE_loss`, whose Dice term is 1 less than ours, on the features of any one level."""

    def __init__(self, layers: list[nn.Conv3d], **options: Any) -> None:
        super().__init__()
        self.losses = [StreamedDiceCELoss(ConvolutionHead(layer), **options) for layer in layers]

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
        return getattr(self.network, "module", self.network)

    def _last_layers(self) -> list[Any]:
        """Finest first."""
        return list(self._unwrapped().decoder.seg_layers)[::-1]

    def _defer(self, deferred: bool) -> None:
        for layer in self._last_layers():
            layer.deferred = deferred

    def _build_loss(self) -> nn.Module:
        require_covered(self.configuration_name, self.configuration_manager, self.label_manager)
        layers = self._unwrapped().decoder.seg_layers
        for level, stock_layer in enumerate(layers):
            layers[level] = _LastLayer(stock_layer)
        ignore = self.label_manager.ignore_label
        options = {"batch": self.configuration_manager.batch_dice, "ignore_index": -1 if ignore is None else ignore}
        loss = _LevelLoss(self._last_layers(), **options)
        stock = super()._build_loss()
        if not self.enable_deep_supervision:
            return loss
        # With several ranks, every last layer needs a gradient. A compiled graph gives none to ours.
        weights = [weight or 1e-6 * self.is_ddp for weight in stock.weight_factors]
        return _AllLevels(DeepSupervisionWrapper(loss, weights))

    def _segmenter(self) -> Segmenter:
        head = ConvolutionHead(self._last_layers()[0])
        return Segmenter(self._unwrapped(), head, ArgmaxDecoder(head)).to(self.device)

    def validation_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        deep = self.enable_deep_supervision
        count = self.label_manager.num_segmentation_heads
        targets = [each.to(self.device, non_blocking=True) for each in (batch["target"] if deep else [batch["target"]])]
        with torch.autocast(self.device.type, enabled=self.device.type == "cuda"):
            outputs = self.network(batch["data"].to(self.device, non_blocking=True))
            loss = self.loss(outputs, targets if deep else targets[0])
        known = targets[0] < count  # the ignore label follows the classes
        true = targets[0][known].long()
        predicted = self._segmenter().decode(outputs[0] if deep else outputs)[known]
        hits, in_true, in_predicted = (
            torch.bincount(each, minlength=count)[1:].float().cpu().numpy()
            for each in (true[true == predicted], true, predicted)
        )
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
        network = averaged([self._segmenter()], self.inference_allowed_mirroring_axes)
        inferer = NnunetInferer(configuration.patch_size, amp=self.device.type == "cuda")
        cases = self.dataset_class(self.preprocessed_dataset_folder, processes.share(self.do_split()[1]))
        for name in cases.identifiers:
            self.print_to_log_file(f"predicting {name}")
            data, _, _, properties = cases.load_case(name)
            labels = inferer(with_way_back(data[:], properties, plans, configuration)[None], network)[0]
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
            labels.foreground_labels,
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
