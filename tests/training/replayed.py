"""Steps that a card replays, against the same steps launched one by one. Each check returns its largest error."""

import copy
from functools import partial

import torch

import compactseg as cs
from compactseg.training.memory import Way
from compactseg.training.objective import LOSSES
from compactseg.training.optimizers import make_optimizer
from compactseg.training.trainer import Trainer
from tests.encoding import parts
from tests.kernels.tf32 import tf32

STEPS = 7
_CHANGED = 4  # the step at which the loss gets other weights, and the first layer stops learning


def trainer_of(device, loss, way, optimizer="sgd"):
    torch.manual_seed(0)
    backbone = cs.FeatureUNet(1, filters=[8, 8, 8], strides=[[1] * 3, [2] * 3, [2] * 3], kernels=[[3] * 3] * 3)
    decoder = cs.TreeDecoder if isinstance(loss.head, cs.TreeHead) else cs.ArgmaxDecoder
    network = cs.Segmenter(backbone, loss.head, decoder(loss.head), coarse_channels=[8])
    batches = [{"image": torch.randn(2, 1, 8, 8, 8), "label": torch.randint(6, (2, 1, 8, 8, 8))} for _ in range(STEPS)]
    return Trainer(
        device=device,
        max_epochs=1,
        epoch_length=STEPS,
        train_data_loader=batches,
        network=network,
        optimizer=make_optimizer(network, name=optimizer, lr=1e-3),
        loss_function=cs.DeepSupervisionLoss(loss, network.coarse_heads),
        way=way,
        amp=False,
    )


def _losses(trainer):
    losses = []
    for step, batch in enumerate(trainer.data_loader):
        if step == _CHANGED:
            trainer.loss_function.losses[0].lambda_dice = 3.0
            next(trainer.network.parameters()).requires_grad_(False)
        trainer.state.iteration = step + 1
        losses.append(trainer._iteration(trainer, batch)[0]["loss"])
    return torch.stack(losses)


def _check(make, way, optimizer, device):
    loss = make()
    replaying, plain = (trainer_of(device, copy.deepcopy(loss), way, optimizer) for _ in range(2))
    plain.replay = None
    with tf32(device, False):
        error = float((_losses(replaying) / _losses(plain) - 1).abs().max())
    assert device.type != "cuda" or replaying.replay._graph is not None
    torch.testing.assert_close(replaying.network.state_dict(), plain.network.state_dict(), atol=1e-4, rtol=0)
    assert error <= 1e-4, error
    return error


_MAKERS = parts.LOSSES | {name: lambda make=make: make(parts.one_hot(), False) for name, make in LOSSES.items()}
CHECKS = {name: partial(_check, make, Way(), "sgd") for name, make in _MAKERS.items()}
CHECKS |= {
    way.describe(): partial(_check, _MAKERS["learned"], way, "sgd") for way in (Way(True), Way(True, True, True))
}
CHECKS["Muon"] = partial(_check, _MAKERS["dice_ce"], Way(), "muon")
