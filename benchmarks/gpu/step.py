"""A step of the paper's training in bf16, against nnU-Net's compiled step: 108 classes and two patches of 128^3."""

import gc
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import compactseg as cs
from benchmarks.gpu.bench import Bench
from benchmarks.gpu.loss import random_target
from compactseg.encoding.losses import at_size
from compactseg.kernels.devices import tuned
from compactseg.training.memory import Way
from compactseg.training.trainer import Trainer

Step = Callable[[], Any]
WAYS = {
    "plain": Way(),
    "one at a time": Way(one_at_a_time=True),
    "lean": Way(one_at_a_time=True, lean=True),
    "leanest": Way(True, True, True),
}


class Problem(NamedTuple):
    filters: list[int]
    classes: int
    image: Tensor
    target: Tensor

    @classmethod
    def of(cls, bench: Bench) -> "Problem":
        torch.manual_seed(0)
        filters, classes, side = ([4] * 3, 5, 8) if bench.is_rehearsal else ([32, 64, 128, 256, 320, 320], 108, 128)
        image = torch.randn(2, 4, side, side, side, device=bench.device)
        return cls(filters, classes, image, random_target(classes, side, bench.device))

    @property
    def strides(self) -> list[list[int]]:
        return [[1] * 3] + [[2] * 3] * (len(self.filters) - 1)


def _sgd(network: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.SGD(network.parameters(), 0.01, momentum=0.99, nesterov=True, weight_decay=3e-5)


def our_step(bench: Bench, problem: Problem, way: Way, *, replays: bool = True) -> Step:
    """The trainer's own step."""
    torch.manual_seed(0)
    filters = problem.filters
    backbone = cs.FeatureUNet(4, filters=filters, strides=problem.strides, kernels=[[3] * 3] * len(filters))
    head = cs.OneHotHead(filters[0], cs.OneHotCodebook(problem.classes))
    network = cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head), coarse_channels=filters[1:-2])
    batch = {"image": problem.image, "label": problem.target.int()}
    trainer = Trainer(
        device=bench.device,
        max_epochs=1,
        epoch_length=1000,
        train_data_loader=[batch],
        network=network,
        optimizer=_sgd(network),
        loss_function=cs.DeepSupervisionLoss(cs.StreamedDiceCELoss(head), network.coarse_heads),
        way=way,
    )
    trainer.replay = trainer.replay if replays else None
    trainer.state.iteration = 1  # within an epoch, at whose end it would wait for the card
    return lambda: trainer._iteration(trainer, batch)


def nnunet_step(bench: Bench, problem: Problem) -> Step:
    """`nnUNetTrainer.train_step` on nnU-Net's own network and loss. The trainer itself needs too many libraries."""
    from dynamic_network_architectures.architectures.unet import PlainConvUNet
    from nnunetv2.training.loss.compound_losses import DC_and_CE_loss
    from nnunetv2.training.loss.deep_supervision import DeepSupervisionWrapper
    from nnunetv2.training.loss.dice import MemoryEfficientSoftDiceLoss

    levels = len(problem.filters)
    layers: dict[str, Any] = {
        "conv_bias": True,
        "norm_op": nn.InstanceNorm3d,
        "norm_op_kwargs": {"affine": True},
        "nonlin": nn.LeakyReLU,
        "nonlin_kwargs": {"inplace": True},
        "deep_supervision": True,
    }
    network = PlainConvUNet(4, levels, problem.filters, nn.Conv3d, 3, problem.strides, 2, problem.classes, 2, **layers)
    optimizer = _sgd(network.to(bench.device))
    network = torch.compile(network, dynamic=False)
    options = {"batch_dice": False, "smooth": 1e-5, "do_bg": False, "ddp": False}
    finest = DC_and_CE_loss(options, {}, dice_class=MemoryEfficientSoftDiceLoss)
    finest.dc = torch.compile(finest.dc, dynamic=False)
    weights = [2.0**-level for level in range(levels - 2)]
    loss = DeepSupervisionWrapper(finest, [*(each / sum(weights) for each in weights), 0])
    side = problem.target.shape[-1]
    targets = [at_size(problem.target, [side >> level] * 3).short() for level in range(levels - 1)]

    def step() -> Tensor:
        optimizer.zero_grad()
        with torch.autocast(bench.device.type, torch.bfloat16):
            value = loss(network(problem.image), targets)
        value.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 12)
        optimizer.step()
        return value.detach().cpu()

    return step


def _measured(bench: Bench, step: Step) -> dict[str, float]:
    return bench.measure(step) | {"loss": float(step()[0]["loss"])}


def run(bench: Bench) -> None:
    problem = Problem.of(bench)
    seconds = {}
    with tuned(bench.device), bench.compiler():
        for name, way in (WAYS | {"not replayed": Way()}).items():
            with bench.attempt(name):
                found = _measured(bench, our_step(bench, problem, way, replays=name in WAYS))
                seconds[name] = found["seconds"]
                bench.note(name, **found)
                assert abs(found["loss"] / bench.figures["plain"]["loss"] - 1) < 0.02, "it trains to another loss"
            gc.collect()
        found = bench.measure(nnunet_step(bench, problem))
    bench.note("nnU-Net compiled", **found, over_ours={name: found["seconds"] / each for name, each in seconds.items()})
