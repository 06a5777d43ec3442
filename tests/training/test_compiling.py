"""A training under `torch.compile`."""

import pytest
import torch

import compactseg as cs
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
    ("kernels", "steps", "is_ours", "expected"),
    [
        ("triton", 10**4, False, True),
        ("triton", 500, False, False),
        ("reference", 10**4, False, False),
        ("triton", 10**4, True, False),
    ],
)
def test_by_default_only_a_long_run_of_another_backbone_compiles_and_only_where_triton_works(
    kernels, steps, is_ours, expected, dataset, monkeypatch
):
    monkeypatch.setattr(compiling, "chosen_name", lambda *_: kernels)
    other = {"backbone": "$torch.nn.Conv3d(1, 4, 1)", "preset": "fast"}
    options = OPTIONS | {"epochs": steps // 250, "iterations_per_epoch": 250} | ({} if is_ours else other)
    assert bool(built("train#trainer", dataset, **options).compiled) == expected
