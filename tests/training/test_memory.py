"""Every way of taking a step gives the same gradients, and `--memory` picks the fastest that fits."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import compactseg as cs
from compactseg.kernels.choice import forced
from compactseg.kernels.chunks import _scattered
from compactseg.networks.lean.stepping import has_independent_samples, levels_of, sample_by_sample
from compactseg.options.training import TrainingOptions
from compactseg.training.folder import RunFolder
from compactseg.training.memory import GIB, Budget, Way, plan_memory, step_bytes, weight_bytes
from compactseg.workflows.train import check
from tests.encoding.dense import NAMES, draw_pair
from tests.helpers import TINY, built, planned, surveyed
from tests.kernels.on_device import launched_as_one_operation
from tests.networks.properties import draw_unet
from tests.tensor_memory import TensorMemory

pytestmark = pytest.mark.slow

OTHER_LOSSES = {
    "sets": lambda width: cs.StreamedDiceCELoss(cs.OneHotHead(width, cs.OneHotCodebook(4)), label_sets=[[0, 2]]),
    "bit Dice": lambda width: cs.BinaryDiceCELoss(cs.CodeHead(width, cs.HammingCodebook(5)), batch=True),
    "bit CE": lambda width: cs.BinaryCELoss(cs.CodeHead(width, cs.BinaryCodebook(5)), weight=[1, 2, 3, 4, 5]),
    "path": lambda width: cs.PathLikelihoodLoss(cs.TreeHead(width, cs.BinaryCodebook(5))),
    "node Dice": lambda width: cs.PathLikelihoodLoss(cs.TreeHead(width, cs.BinaryCodebook(5)), dice=1),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", [*NAMES, *OTHER_LOSSES])
def test_one_sample_at_a_time_gives_the_batchs_loss_and_gradients(name, seed):
    rng = np.random.default_rng(seed)
    drawn, image = draw_unet(rng, torch.float64)
    image = torch.randn(3, *image.shape[1:], dtype=torch.float64)
    own = (
        draw_pair(name, drawn.head, rng, batch=bool(seed))[0]
        if name in NAMES
        else OTHER_LOSSES[name](drawn.head.in_channels)
    )
    decoder = cs.TreeDecoder if isinstance(own.head, cs.TreeHead) else cs.ArgmaxDecoder
    network = cs.Segmenter(
        drawn.backbone, own.head, decoder(own.head), coarse_channels=drawn.backbone.filters[1:2]
    ).double()
    loss = cs.DeepSupervisionLoss(own, network.coarse_heads)
    target = torch.randint(-1, 5, image[:, :1].shape)
    target[0, :, ::2] = -1
    expected = loss(network(image), target)
    gradients = torch.autograd.grad(expected, [*network.parameters()])
    thin = cs.lean(network)
    sizes = []
    thin.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    value = sample_by_sample(thin, thin, levels_of(loss), image, target, torch.Tensor.backward)
    torch.testing.assert_close(
        [value, *(each.grad for each in network.parameters())], [expected, *gradients], rtol=1e-8, atol=1e-11
    )
    assert sizes == [1] * (5 if own.couples_samples else 3)


def test_a_batch_stays_whole_where_splitting_it_would_not_be_exact():
    class Doubled(cs.StreamedDiceCELoss):
        def compute(self, *arguments):
            return 2 * super().compute(*arguments)

    assert levels_of(Doubled(cs.OneHotHead(2, cs.OneHotCodebook(3)))) is None
    layers = [torch.nn.BatchNorm3d(2), torch.nn.Dropout3d(0.1), torch.nn.Dropout(0), torch.nn.InstanceNorm3d(2)]
    assert list(map(has_independent_samples, layers)) == [False, False, True, True]


@pytest.fixture(scope="module")
def large(dataset):
    return replace(surveyed(dataset), shapes=np.full((4, 3), 200))


def on_a_gpu(memory=None):
    return Budget("cuda", amp=False, memory=memory)


def test_less_memory_takes_a_leaner_way_and_only_then_a_smaller_patch(large):
    plan = planned(large, device="cuda")
    with warnings.catch_warnings():
        warnings.simplefilter("error", cs.InputWarning)
        assert all(planned(large, device="cuda", memory=memory) == plan for memory in (8, 6, 4.6, 3.7))
    chosen = [plan_memory(plan, large, on_a_gpu(memory=memory)).way for memory in (None, 6, 4.6, 3.7)]
    assert chosen == [Way(), Way(True), Way(True, True), Way(True, True, True)]
    with pytest.warns(cs.InputWarning, match=r"--memory 2: no way .* fits a patch of \[128, 128, 128\]"):
        smaller = planned(large, device="cuda", memory=2)
    assert plan_memory(smaller, large, on_a_gpu(memory=2)).bytes <= 2 * GIB
    with pytest.raises(cs.InputError, match="--memory 2: .*lower --patch_size"):
        planned(large, device="cuda", memory=2, patch_size=128)


def test_check_plans_for_a_gpu_that_is_not_here(dataset):
    said = check(dataset, TrainingOptions.of(device="cuda", memory=2.5, patch_size=128))
    assert re.search(r"device +cuda, bf16.*about 2\.\d GiB a process, with a lean backbone", said, re.DOTALL)


def peak_of_a_step(plan, way):
    network = built("network_def", plan=plan).to("meta")
    assert weight_bytes(plan) == pytest.approx(sum(each.nbytes for each in network.parameters()), rel=0.02)
    loss = cs.DeepSupervisionLoss(cs.StreamedDiceCELoss(network.head), network.coarse_heads)
    for level in loss.losses:
        level.checks_target = False
    model = cs.lean(network, recompute=way.recompute) if way.lean else network
    with TensorMemory() as memory:
        image = torch.empty(2, 1, *plan.patch_size, device="meta")
        target = torch.empty_like(image, dtype=torch.int32)
        if way.one_at_a_time:
            sample_by_sample(model, model, levels_of(loss), image, target, torch.Tensor.backward)
        else:
            loss(model(image), target).backward()
    return memory.peak


@pytest.mark.parametrize("way", [Way(), Way(True), Way(True, True), Way(True, True, True)], ids=Way.describe)
@pytest.mark.parametrize(("preset", "size"), [("nnunet", 128), ("nnunet", 96), ("brain", 128)])
def test_the_estimate_is_torchs_own_count_on_the_stand_in_device(preset, size, way, large):
    plan = planned(large, device="cuda", preset=preset, patch_size=size, batch_size=2)
    peak = peak_of_a_step(plan, way)
    assert weight_bytes(plan) + step_bytes(plan, way, 4, on_cpu=False) == pytest.approx(peak, rel=0.15)


@pytest.mark.parametrize("way", [Way(), Way(True)], ids=Way.describe)
def test_the_estimate_holds_where_activations_are_made_again(way, large, monkeypatch):
    cuda = pytest.importorskip("compactseg.kernels.cuda")
    launched_as_one_operation(monkeypatch)
    plan = planned(large, device="cuda", patch_size=128, batch_size=2)
    with forced(cuda.Cuda()):
        peak = peak_of_a_step(plan, way)
    assert weight_bytes(plan) + step_bytes(plan, way, 4, on_cpu=False, remakes=True) == pytest.approx(peak, rel=0.15)


def test_the_papers_training_keeps_its_patch_in_3_gib(large):
    budget = Budget("cuda:99", amp=True, memory=3)
    plan = planned(large, device="cuda", patch_size=128, batch_size=2)
    assert plan_memory(plan, large, budget).way == Way(one_at_a_time=True, lean=True)


def test_a_run_resumes_with_another_memory_and_keeps_its_patch(dataset, tmp_path, monkeypatch):
    options = TINY | {"epochs": 2, "batch_size": 2, "amp": False}
    whole = cs.train(dataset, tmp_path / "whole", **options)
    save = RunFolder.save_checkpoint

    def save_and_stop(folder, epoch, state):
        save(folder, epoch, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(RunFolder, "save_checkpoint", save_and_stop)
        cs.train(dataset, tmp_path / "stopped", **options, memory=20)
    monkeypatch.setattr("compactseg.training.memory.ways", lambda *_: [Way(True, True, True)])
    cs.train(dataset, tmp_path / "stopped", **options, memory=1)
    weights = [torch.load(each / "models" / "model_final.pt") for each in (whole, tmp_path / "stopped")]
    torch.testing.assert_close(*weights, atol=2e-3, rtol=0)
    assert json.loads((tmp_path / "stopped" / "training" / "run.json").read_text())["memory"] == 20


@pytest.mark.parametrize(("first", "later"), [(24, 4), (2, 24)])
def test_a_resumed_run_is_planned_as_it_began(first, later, large):
    plan = planned(large, device="cuda", memory=first)
    assert plan != planned(large, device="cuda", memory=later)
    begun = {"memory": first, "identity": {"patch_size": plan.patch_size, "batch_size": plan.batch_size}}
    assert planned(large, device="cuda", memory=max(later, 9), begun=begun) == plan


def test_an_accelerators_sums_by_class_are_the_plain_sums_with_their_gradient():
    classes = torch.randint(5, (2, 3000)) * 2
    values = torch.randn(2, 3000, 3, dtype=torch.float64, requires_grad=True)
    expected = torch.nn.functional.one_hot(classes, 11).double().mT @ values
    found = _scattered(values, classes, 11)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each.sin().sum(), values) for each in (found, expected)))
