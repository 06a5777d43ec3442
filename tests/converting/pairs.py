"""A network and a loss, converted, beside the same pair as it was. All in fp64."""

import copy
import warnings
from contextlib import contextmanager

import torch
from monai.networks import nets

import compactseg as cs

CLASSES = 7
DYNAMIC = {"kernel_size": [3] * 4, "strides": [1, 2, 2, 2], "upsample_kernel_size": [2] * 3, "filters": [4, 4, 6, 6]}


def dints(axes):
    grid = {"num_blocks": 2, "num_depths": 2, "channel_mul": 0.125, "spatial_dims": axes, "use_downsample": False}
    node_a, *arch_code, _ = nets.TopologySearch(**grid).decode()
    return nets.DiNTS(nets.TopologyInstance(arch_code, **grid), 1, CLASSES, "RELU", "INSTANCE", axes, False, node_a)


def unet(axes, **options):
    return nets.UNet(axes, 1, CLASSES, (4, 6, 8), (2, 2), **options)


NETWORKS = {
    "UNet": lambda axes: unet(axes),
    "UNet with residual units": lambda axes: unet(axes, num_res_units=2),
    "UNet with a batch norm": lambda axes: unet(axes, num_res_units=1, norm="batch", act="relu", bias=False),
    "UNet with larger kernels": lambda axes: unet(axes, num_res_units=1, kernel_size=5, up_kernel_size=5),
    "BasicUNet": lambda axes: nets.BasicUNet(axes, 1, CLASSES, (4, 4, 4, 4, 4, 4)),
    "DynUNet": lambda axes: nets.DynUNet(axes, 1, CLASSES, **DYNAMIC, deep_supervision=True, deep_supr_num=2),
    "SegResNet": lambda axes: nets.SegResNet(axes, 8, 1, CLASSES, blocks_down=(1, 1), blocks_up=(1,)),
    "SegResNetDS": lambda axes: nets.SegResNetDS(axes, 4, 1, CLASSES, blocks_down=(1, 1, 1), dsdepth=2),
    "UNETR": lambda axes: nets.UNETR(1, CLASSES, 32, 2, 12, 12, 2, spatial_dims=axes),
    "SwinUNETR": lambda axes: nets.SwinUNETR(
        1, CLASSES, depths=(1,) * 4, feature_size=12, window_size=2, spatial_dims=axes
    ),
    "AttentionUnet": lambda axes: nets.AttentionUnet(axes, 1, CLASSES, (4, 8, 8), (2, 2)),
    "MedNeXt": lambda axes: nets.MedNeXt(
        axes, 4, 1, CLASSES, kernel_size=3, deep_supervision=True, blocks_down=(1, 1), blocks_up=(1, 1)
    ),
    "DiNTS": dints,
}
SIZES = {"BasicUNet": (32, 16, 16), "UNETR": (32, 32, 32), "SwinUNETR": (64, 32, 32)}


def batch(shape, classes=CLASSES):
    return torch.randn(2, 1, *shape, dtype=torch.float64), torch.randint(classes, (2, 1, *shape)).double()


@contextmanager
def stays_flat():
    with warnings.catch_warnings():
        warnings.simplefilter("error", cs.InputWarning)
        yield


def step(network, loss, image, target):
    """The loss, all gradients, and the buffers afterwards."""
    output = network(image)
    if isinstance(output, torch.Tensor) and output.dim() > image.dim():  # DynUNet's levels
        output = list(output.unbind(1))
    value = loss(output, target)
    weights = torch.linspace(1, 2, value.numel()).view(value.shape)  # for a loss without a reduction
    gradients = torch.autograd.grad((value * weights).sum(), list(network.parameters()), materialize_grads=True)
    return value, gradients, list(network.buffers())


def assert_same_step(network, loss, image, target, *, lean=False, tolerance=1e-9):
    network = network.double()
    converted = cs.convert(*copy.deepcopy((network, loss)), lean=lean)
    assert list(converted[0].state_dict()) == list(network.state_dict())
    expected = step(network, loss, image, target)
    with stays_flat():
        found = step(*converted, image, target)
    torch.testing.assert_close(found, expected, rtol=100 * tolerance, atol=tolerance, check_dtype=False)
