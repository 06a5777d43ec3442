"""Every back end that runs here, against the dense definitions."""

import functools

import pytest
import torch

from compactseg import InputError
from compactseg.kernels import choice, native_library
from compactseg.kernels.choice import back_end_for, forced
from compactseg.kernels.native_library import libraries
from compactseg.kernels.softmax import best_row, streamed_softmax
from compactseg.networks.layers import use_fast_layers
from tests.kernels.properties import PROPERTIES, SEEDS

BACK_ENDS = ["reference", *libraries()]


def test_the_cpu_kernels_are_compiled_and_chosen():
    assert back_end_for(torch.zeros(1, 4)).name == next(iter(libraries()))
    assert back_end_for(torch.zeros(1, 4).double()).name == "reference"


@pytest.mark.parametrize("name", BACK_ENDS)
@pytest.mark.parametrize("check", PROPERTIES, ids=lambda check: check.__name__)
def test_it_equals_the_dense_definition(check, name, monkeypatch):
    for seed in SEEDS:
        monkeypatch.setattr(torch, "get_num_threads", lambda seed=seed: 1 + seed % 3)
        with forced(name):
            check(seed)


def results(rows, weight, bias, classes):
    found = streamed_softmax(rows, weight, bias, classes, torch.ones(classes.shape))
    return *found, *torch.autograd.grad(found[0].sum() + found[1].square().sum(), [rows, weight, bias])


def test_sums_depend_neither_on_scheduling_nor_on_the_threads(monkeypatch):
    given = [torch.randn(shape, requires_grad=True) for shape in ((2, 40_000, 16), (30, 16), (30,))]
    given.append(torch.randint(30, (2, 40_000)))
    first = results(*given)
    for threads, openmp in ((2, True), (7, True), (3, False), (7, False)):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        if not openmp:
            monkeypatch.setattr(native_library, "_openmp", lambda: 0)
        torch.testing.assert_close(results(*given), first, rtol=0, atol=0)


@pytest.mark.parametrize("name", BACK_ENDS)
@pytest.mark.parametrize("spoiled", [0, 1])
def test_nan_reaches_the_result(name, spoiled):
    given = [torch.randn(shape) for shape in ((1, 100, 8), (9, 8), (9,))]
    given[spoiled][..., 5, 3] = torch.nan
    with forced(name):
        assert streamed_softmax(*given, torch.zeros(1, 100).long(), torch.ones(1, 100))[0][0, 5].isnan()


def test_wrong_sizes_and_classes_never_reach_the_c_code():
    rows = torch.randn(1, 9, 4)
    weight = torch.randn(3, 4)
    bias = torch.randn(3)
    with pytest.raises(IndexError):
        streamed_softmax(rows, weight, bias, torch.full((1, 9), 3), torch.ones(1, 9))
    with pytest.raises(ValueError, match="shape"):
        best_row(rows[0], weight[:, :3], bias)
    assert best_row(rows[0, :0], weight, bias).shape == (0,)


def test_the_environment_chooses_unless_an_option_does(monkeypatch):
    rows = torch.zeros(1, 4)
    monkeypatch.setenv("COMPACTSEG_KERNELS", "reference")
    with forced("auto"):
        assert back_end_for(rows).name == "reference"
    with forced(BACK_ENDS[-1]):
        assert back_end_for(rows).name == BACK_ENDS[-1]
    with pytest.raises(InputError, match="no kernels 'quick'"), forced("quick"):
        pass


def test_without_compiled_kernels_it_says_so_once(monkeypatch, terminal):
    monkeypatch.setattr(choice, "libraries", dict)
    monkeypatch.setattr(choice, "_fastest_on_cpu", functools.cache(choice._fastest_on_cpu.__wrapped__))
    assert {back_end_for(torch.zeros(1, 4)).name for _ in range(3)} == {"reference"}
    assert terminal.readouterr().err.count("slow path") == 1


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="this torch has no oneDNN")
@pytest.mark.parametrize("name", BACK_ENDS)
def test_small_layers_stay_off_torchs_slow_path(name):
    network = torch.nn.Sequential(
        torch.nn.Conv3d(1, 16, 3, padding=1),
        torch.nn.Conv3d(16, 16, 3, padding=1),
        torch.nn.Conv3d(16, 32, 3, 2, 1),
        torch.nn.ConvTranspose3d(32, 16, 2, 2),
    )

    def slow_operations():
        with forced(name), torch.profiler.profile() as profile:
            network(torch.randn(1, 1, 16, 16, 16)).sum().backward()
        return {event.name for event in profile.events() if "slow_conv" in event.name}

    assert slow_operations()
    use_fast_layers(network)
    assert not slow_operations()
