"""Runs in nnU-Net's environment."""

import itertools

import torch
from dynamic_network_architectures.architectures.unet import PlainConvUNet, ResidualEncoderUNet
from nnunetv2.training.loss.compound_losses import DC_and_CE_loss, DC_and_topk_loss
from nnunetv2.training.loss.deep_supervision import DeepSupervisionWrapper
from nnunetv2.training.loss.dice import MemoryEfficientSoftDiceLoss, SoftDiceLoss
from torch import nn

from tests.converting.pairs import CLASSES, assert_same_step, batch

torch.manual_seed(0)
for axes, kind in itertools.product((2, 3), (PlainConvUNet, ResidualEncoderUNet)):
    layers = {"norm_op": getattr(nn, f"InstanceNorm{axes}d"), "nonlin": nn.LeakyReLU, "deep_supervision": True}
    for pooled, ignored in itertools.product((False, True), (None, CLASSES)):
        network = kind(1, 3, 4, getattr(nn, f"Conv{axes}d"), 3, [1, 2, 2], 1, CLASSES, 1, **layers)
        dice = {"batch_dice": pooled, "smooth": 1e-5, "do_bg": pooled, "ddp": False}
        image, target = batch([8] * axes, CLASSES + bool(ignored))
        targets = [target.short(), target[..., *[slice(None, None, 2)] * axes].short()]
        for loss in (
            DC_and_CE_loss(dice, {}, ignore_label=ignored, dice_class=MemoryEfficientSoftDiceLoss),
            DC_and_CE_loss(dice, {"label_smoothing": 0.1}, ignore_label=ignored, dice_class=SoftDiceLoss),
            DC_and_topk_loss(dice, {"k": 10}, ignore_label=ignored),
        ):
            # nnU-Net sums in fp32.
            assert_same_step(network, DeepSupervisionWrapper(loss, [0.7, 0.3]), image, targets, tolerance=1e-7)
