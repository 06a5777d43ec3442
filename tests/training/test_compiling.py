"""A training under `torch.compile`."""

import pytest
import torch
from torch.nn import functional as F

import compactseg as cs
from compactseg.networks.layers import LeakyInstanceNorm
from compactseg.training import compiling
from tests.helpers import TINY, built

OPTIONS = TINY | {"filters": (4, 4, 4), "patch_size": 8, "spacing": 3, "kernels": "reference", "preset": "nnunet"}


def weights_after(dataset, folder, backend, *, compile):
    torch.compiler.reset()
    with torch.compiler.set_stance(force_backend=backend):
        cs.train(dataset, folder, **OPTIONS, amp=False, compile=compile)
    return torch.load(folder / "models" / "model.pt")


@pytest.fixture(scope="module")
def eager(dataset, tmp_path_factory):
    return weights_after(dataset, tmp_path_factory.mktemp("eager"), None, compile=False)


@pytest.mark.slow
def test_a_compiled_training_has_one_graph_and_ends_with_the_same_weights(dataset, tmp_path, eager):
    graphs = []

    def noting(graph, inputs):
        graphs.append(graph)
        return graph

    torch.testing.assert_close(weights_after(dataset, tmp_path, noting, compile=True), eager, atol=1e-5, rtol=1e-4)
    assert len(graphs) == 1


@pytest.mark.slow
def test_a_training_goes_on_where_the_compiler_fails(dataset, tmp_path, eager):
    def failing(graph, inputs):
        raise RuntimeError("no C compiler")

    with pytest.warns(cs.InputWarning, match="can't be compiled, and trains without that"):
        found = weights_after(dataset, tmp_path, failing, compile=True)
    torch.testing.assert_close(found, eager, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("kernels", "epochs", "expected"), [("triton", 1000, True), ("triton", 2, False), ("reference", 1000, False)]
)
def test_by_default_only_a_long_run_compiles_and_only_where_triton_works(
    kernels, epochs, expected, dataset, monkeypatch
):
    monkeypatch.setattr(compiling, "chosen_name", lambda *_: kernels)
    trainer = built("train#trainer", dataset, **OPTIONS | {"epochs": epochs, "iterations_per_epoch": 250})
    assert bool(trainer.compiled) == expected


def test_the_norm_for_the_compiler_is_torchs_and_stays_channels_last():
    norm = LeakyInstanceNorm(4, 0.01).double()
    for each in norm.parameters():
        torch.nn.init.normal_(each)
    x = torch.randn(2, 4, 5, 3, 6, dtype=torch.float64)
    found = norm._for_compiler(x)
    torch.testing.assert_close(found, F.leaky_relu(F.instance_norm(x, weight=norm.weight, bias=norm.bias), 0.01))
    compiled = torch.compile(norm.to("meta"), backend="eager", fullgraph=True)
    assert compiled(x.to("meta")).is_contiguous(memory_format=torch.channels_last_3d)
