"""`torch.compile` takes the network and the losses as one graph, and gives eager's results."""

import pytest
import torch

import compactseg as cs
from tests.encoding.parts import LOSSES

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _no_earlier_graphs():
    torch.compiler.reset()


def assert_compiles(function, inputs, parameters, backend):
    def with_gradients(call):
        value = call(*inputs)
        return value, torch.autograd.grad(value, parameters)

    compiled = torch.compile(function, backend=backend, fullgraph=True)
    torch.testing.assert_close(with_gradients(compiled), with_gradients(function), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_compiles_and_still_checks_its_target(name):
    loss = LOSSES[name]()
    features = torch.randn(2, 8, 5, 4, 3, requires_grad=True)
    target = torch.randint(-1, 6, (2, 1, 5, 4, 3))

    def step(features, target):
        return loss(loss.head(features), target)

    assert_compiles(step, [features, target], [features, *loss.parameters()], "aot_eager")
    with pytest.raises(cs.InputError, match="expected 0 to 5"):
        torch.compile(step, backend="aot_eager", fullgraph=True)(features, target + 2)


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_whole_step_compiles(backend):
    backbone = cs.FeatureUNet(1, filters=[16, 16, 16], strides=[[1] * 3, [2] * 3, [2] * 3], kernels=[[3] * 3] * 3)
    head = cs.OneHotHead(16, cs.OneHotCodebook(6))
    network = cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head))
    loss = cs.StreamedDiceCELoss(head)
    inputs = [torch.randn(1, 1, 12, 12, 12), torch.randint(6, (1, 1, 12, 12, 12))]
    assert_compiles(
        lambda image, target: loss(network.features(image), target), inputs, list(network.parameters()), backend
    )
