"""Head and Dice+CE in bf16, on two patches of 128^3 with 32 features, against the compiled dense losses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

import compactseg as cs
from benchmarks.gpu.bench import Bench
from benchmarks.losses import dice_ce
from compactseg.kernels.choice import back_end_for, forced

PEERS = ("careful", "MONAI", "nnU-Net")


def random_target(classes: int, side: int, device: torch.device) -> Tensor:
    """Two patches of blocks of 4^3 voxels, each of a random class."""
    blocks = torch.randint(classes, (2, 1, *[side // 4] * 3), device=device)
    return F.interpolate(blocks.float(), scale_factor=4).long()


def _both_passes(loss: Callable[..., Tensor], weight: Tensor, features: Tensor, target: Tensor) -> list[Tensor]:
    """The loss, and the gradients of the features and of the weight."""
    with torch.autocast(features.device.type, torch.bfloat16):
        value = loss(features, target)
    return [value.detach(), *torch.autograd.grad(value, [features, weight])]


def _measure(bench: Bench, *given: Any) -> dict:
    values = []
    return bench.measure(lambda: values.append(_both_passes(*given)[0]), 20) | {"loss": values[0].item()}


def _check_gradients(bench: Bench, name: str, *given: Any) -> None:
    """At full size, where a long sum would drift."""
    with forced("reference"):
        expected = _both_passes(*given)
    with bench.triton_kernels():
        found = _both_passes(*given)
    errors = [float((a.float() - b.float()).norm() / b.float().norm()) for a, b in zip(found, expected, strict=True)]
    bench.note(name, **dict(zip(("loss", "features", "weight"), errors, strict=True)))
    assert errors[0] < 1e-5 and errors[1] < 1e-2 and errors[2] < 1e-3, "they are not the reference's"


def _compare(bench: Bench, classes: int, features: Tensor) -> None:
    head = cs.OneHotHead(32, cs.OneHotCodebook(classes)).to(bench.device)
    given = (head.weight, features, random_target(classes, features.shape[-1], bench.device))
    ours = dice_ce("compactseg", head)
    ours.checks_target = False  # as in a training
    with bench.attempt(name := f"{classes} classes, errors"):
        _check_gradients(bench, name, ours, *given)
    results = {}
    for side, kernels in {
        "eager": bench.triton_kernels,
        "compiled": bench.compiler,
        "reference": partial(forced, "reference"),
    }.items():
        with bench.attempt(f"{classes} classes, {side}"), kernels():
            results[side] = _measure(bench, torch.compile(ours, dynamic=False) if side == "compiled" else ours, *given)
            bench.note(f"{classes} classes, {side}", **results[side], kernels=back_end_for(features.movedim(1, 4)).name)
            assert abs(results[side]["loss"] / results["eager"]["loss"] - 1) < 1e-3, "it gives another loss"
    for peer in PEERS:
        name = f"{classes} classes, {peer} compiled"
        with bench.attempt(name), bench.compiler():
            try:
                found = _measure(bench, torch.compile(dice_ce(peer, head), dynamic=False), *given)
            except torch.OutOfMemoryError:
                bench.note(name, out_of_memory=True)
                continue
            assert abs(found["loss"] / results["eager"]["loss"] - 1) < 0.02, "its loss is not ours"
            over_ours = {side: found["seconds"] / each["seconds"] for side, each in results.items()}
            bench.note(name, **found, over_ours=over_ours)


def run(bench: Bench) -> None:
    torch.manual_seed(0)
    side = 4 if bench.is_rehearsal else 128
    features = torch.randn(2, side, side, side, 32, device=bench.device, dtype=torch.bfloat16).movedim(4, 1)
    bench.note("one read of the features", **bench.measure(features.sum))
    for classes in (5,) if bench.is_rehearsal else (108, 1000):
        _compare(bench, classes, features.requires_grad_())
