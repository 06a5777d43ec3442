"""What a GPU asks for, as far as torch's device `meta` can stand in for one. It has shapes and no values."""

import functools
import re
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import torch
import torchgen
import yaml
from ignite.engine import Events
from monai.bundle import ConfigParser
from monai.losses import DeepSupervisionLoss, DiceCELoss
from monai.networks.nets import DynUNet
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import compactseg as cs
from compactseg.bundle.encodings import ENCODINGS
from compactseg.foreign.running import made_fast
from compactseg.inference import inferer
from compactseg.inference.windows import windows_at_once
from compactseg.kernels import devices, self_test
from compactseg.kernels.choice import forced
from compactseg.presets import PRESETS
from compactseg.training import trainer
from compactseg.training.loader import DeviceLoader
from compactseg.training.memory import Way
from tests.helpers import BUNDLES, TINY, built, refusal, run
from tests.kernels.on_device import EVERY_AUGMENTATION, launched_as_one_operation

pytestmark = pytest.mark.slow

ATEN = torch.ops.aten


class StandIn(TorchDispatchMode):
    """Fails on mixed devices, and counts what would make the host wait: reading a value, and a blocking copy."""

    def __init__(self):
        super().__init__()
        self.waits = []
        self.operations = 0
        self.used = set()  # the operations there, and the types that they took
        self.scattered = []  # what a GPU adds up with atomic operations
        self.queued = 0  # the most values that may go to one address

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        there = any(each.is_meta for each in tensors)
        self.operations += there and not func.is_view and "empty" not in str(func)  # neither launches anything
        if there:
            self.used |= {func, *(each.dtype for each in tensors if each.is_meta), kwargs.get("dtype")}
        if re.match(r"aten\.(scatter_add|index_add)", str(func)):
            self.scattered.append(args[3])
            self.queued = max(self.queued, args[3].shape[args[1]])
        if func is ATEN._to_copy.default and kwargs.get("device", args[0].device) != args[0].device:
            if there or not kwargs.get("non_blocking"):
                self.waits.append(func)
            if there:
                return torch.ones(args[0].shape, dtype=kwargs.get("dtype", args[0].dtype))
        elif there and func is ATEN._local_scalar_dense.default:
            self.waits.append(func)
            return 1
        elif there and func is ATEN.copy_.default and not args[0].is_meta:
            self.waits.append(func)
            return args[0]
        elif there:
            assert all(each.is_meta or not each.dim() for each in tensors), f"{func} mixes devices"
        return func(*args, **kwargs)


def parts(name, dataset, **options):
    parser = ConfigParser()
    parser.read_config(BUNDLES / name / "configs" / "train.json")
    parser.read_meta(BUNDLES / name / "configs" / "metadata.json")
    parser.update(
        TINY | {"dataset_dir": str(dataset), "device": "meta", "filters": (4, 4, 4, 4), "patch_size": 32} | options
    )
    return parser.get_parsed_content


@pytest.mark.parametrize("preset", ["fast", "nnunet"])
@pytest.mark.parametrize("name", ENCODINGS)
def test_a_step_waits_only_at_the_end_of_an_epoch_and_inference_stays_on_the_device(name, preset, dataset):
    part = parts(name, dataset, preset=preset)
    engine = part("train::trainer")
    network = part("network_def")
    batch = {"image": torch.zeros(2, 1, 32, 32, 32), "label": torch.zeros(2, 1, 32, 32, 32, dtype=torch.int32)}
    for step, waits in ((1, 0), (engine.state.epoch_length, 1)):
        engine.state.iteration = step
        with StandIn() as device:
            engine._iteration(engine, batch)
        assert len(device.waits) == waits
    assert list(engine.new_losses) == [1, engine.state.epoch_length]
    with StandIn():
        labels = cs.StreamedInferer(32)(torch.zeros(1, 1, 32, 32, 32), network.eval(), (2, 5, 5))
    assert labels.is_cpu


def test_the_host_never_waits_for_a_patch_that_the_device_augments(dataset, tmp_path):
    recipe = replace(PRESETS["nnunet"], augmentation=EVERY_AUGMENTATION)
    stream = built("train#dataset", dataset, recipe=recipe, patch_size=16, epochs=1, iterations_per_epoch=4)
    stream.fill_cache(tmp_path)
    with StandIn() as device:
        batches = list(DeviceLoader(stream, torch.device("meta")))
    assert not device.waits
    assert {ATEN.grid_sampler_3d.default, ATEN.flip.default, ATEN.upsample_trilinear3d.default} <= device.used
    assert [each.is_meta for batch in batches for each in batch.values()] == [True] * 8


def test_a_loss_that_is_not_finite_is_named_by_its_step_when_it_is_read(dataset):
    engine = parts("onehot", dataset, preset="fast")("train::trainer")
    engine._unread = {7: torch.tensor(1.0), 8: torch.tensor(torch.inf), 9: torch.tensor(torch.nan)}
    with pytest.raises(cs.InputError, match="not finite at step 8"):
        engine.fire_event(Events.TERMINATE)


@pytest.mark.parametrize("kernels", ["auto", "reference"])  # the first trains a lean twin of the network
def test_a_handler_saves_no_weights_of_a_step_whose_loss_is_still_unread(kernels, dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(trainer.Trainer, "_read_losses", lambda _: None)
    saver = {"_target_": "CheckpointSaver", "save_dir": str(tmp_path / "own"), "save_dict": {"network": "@network"}}
    handlers = {"train#handlers": [saver | {"epoch_level": False, "save_interval": 1}]}
    options = TINY | handlers | {"iterations_per_epoch": 9, "learning_rate": 1e30, "kernels": kernels}
    assert "weights that are not finite" in refusal("onehot", "train", dataset, tmp_path / "out", **options)
    saved = [torch.load(path) for path in (tmp_path / "own").iterdir()]
    assert saved
    assert all(each.isfinite().all() for state in saved for each in state.values())


@functools.cache
def listed_by_torch():
    folder = Path(torchgen.__file__).parent / "packaged" / "ATen" / "native"
    listing = yaml.load((folder / "native_functions.yaml").read_text(), yaml.CSafeLoader)
    return {each["func"].partition("(")[0]: each for each in listing}


def runs_on_mps(name):
    """It has a kernel there, or is made of other operations."""
    entry = listed_by_torch()[name]
    if "structured_delegate" in entry and runs_on_mps(entry["structured_delegate"]):
        return True
    default = [] if "structured_delegate" in entry else ["CompositeImplicitAutograd"]
    return any(re.search(r"\bMPS\b|Composite(Im|Ex)plicitAutograd", key) for key in entry.get("dispatch", default))


@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {"preset": "fast"}) for name in ENCODINGS), ("onehot", {}), ("onehot", {"preset": "brain"})],
)
def test_training_and_segmenting_use_only_what_an_apple_gpu_has(name, options, dataset):
    part = parts(name, dataset, **{"preset": "nnunet", "amp": False} | options)
    engine = part("train::trainer")
    network = part("network_def")
    image = torch.zeros(2, 1, 32, 32, 32)
    with StandIn() as device:
        engine._iteration(engine, {"image": image, "label": image.int()})
        for each in (network, cs.lean(network)):
            cs.StreamedInferer(32)(image[:1], each.eval(), (2, 5, 5))
        self_test._step(torch.device("meta"), torch.float32, 4)
    names = {each.name().removeprefix("aten::") for each in device.used if str(each).startswith("aten.")}
    assert len(names) > 40
    assert sorted(name for name in names if not runs_on_mps(name)) == []
    assert not runs_on_mps("cudnn_convolution")
    assert torch.float64 not in device.used


@pytest.mark.parametrize(
    ("error", "seconds", "chosen"), [(1e-6, 0.1, "mps"), (1e-6, 9, "cpu"), (0.1, 0.1, "cpu"), (torch.nan, 0.1, "cpu")]
)
def test_an_apple_gpu_is_the_default_only_where_it_is_right_and_faster(error, seconds, chosen, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(self_test, "error_on", lambda _: error)
    monkeypatch.setattr(self_test, "seconds_on", lambda device: seconds if device.type == "mps" else 1)
    monkeypatch.setattr(self_test, "outruns_cpu", self_test.outruns_cpu.__wrapped__)
    assert devices.default_device().type == chosen


def test_blending_a_window_takes_a_few_operations():
    head = cs.OneHotHead(1, cs.OneHotCodebook(3))
    counts = []
    network = cs.Segmenter(torch.nn.Identity(), head, cs.ArgmaxDecoder(head)).to("meta")
    for width in (16, 32):  # one window more
        with StandIn() as device:
            cs.StreamedInferer((64, 16, 16), overlap=0)(torch.zeros(1, 1, 64, width, 16), network, (1, 1, 1))
        counts.append(device.operations)
    assert counts[1] - counts[0] <= 6 + 2  # the scores keep a copy of the head's weight and of its bias


@pytest.mark.parametrize(
    ("free_gib", "share", "batches"), [(70, 1, [4, 2]), (8, 1, [2] * 3), (70, 0.1, [2] * 3), (1, 1, [1] * 6)]
)
def test_a_card_gets_as_many_windows_at_once_as_it_has_room_for(free_gib, share, batches, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_per_process_memory_fraction", lambda _: share)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free_gib * 2**30, 80 * 2**30))
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda _: 0)
    monkeypatch.setattr(inferer, "windows_at_once", lambda _, size: windows_at_once(torch.device("cuda"), size))
    head = cs.OneHotHead(1, cs.OneHotCodebook(3))
    network = cs.Segmenter(torch.nn.Identity(), head, cs.ArgmaxDecoder(head)).to("meta")
    seen = []
    network.register_forward_pre_hook(lambda _, given: seen.append(len(given[0])))
    with StandIn():
        cs.StreamedInferer(96, overlap=0)(torch.zeros(1, 1, 288, 192, 96, device="meta"), network)
    assert seen == batches


@pytest.mark.parametrize(("capability", "dtype"), [(6, torch.float32), (7, torch.float16), (8, torch.bfloat16)])
def test_the_precision_follows_the_card(capability, dtype, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: capability >= 8)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (capability, 0))
    assert devices.precision(torch.device("cuda"), True) == dtype
    assert devices.precision(torch.device("cuda"), False) == torch.float32


def test_in_fp16_the_loss_is_scaled_and_an_overflow_skips_a_step(dataset, tmp_path, monkeypatch):
    for module in (devices, trainer):
        monkeypatch.setattr(module, "precision", lambda *_: torch.float16)
    scaler = torch.GradScaler
    monkeypatch.setattr(torch, "GradScaler", lambda *given, **options: scaler(*given, init_scale=2.0**30, **options))
    run("onehot", "train", dataset, tmp_path, **TINY | {"filters": (4, 4, 4), "patch_size": 8, "spacing": 3})
    state = torch.load(tmp_path / "training" / "checkpoint_000001.pt")
    assert state["loss_scaler"]["scale"] == 2.0**28
    assert all(each.isfinite().all() for each in state["network"].values())


def test_running_out_of_memory_names_the_options_to_lower(dataset, tmp_path, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate")

    monkeypatch.setattr(cs.Segmenter, "forward", full)
    assert "Lower --batch_size (now 1) or --patch_size" in refusal("onehot", "train", dataset, tmp_path, **TINY)


@pytest.mark.parametrize("amx", [False, True])
def test_a_cpu_defaults_to_bf16_only_where_that_is_faster(amx, monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"amx_bf16": amx, "avx512_bf16": True})
    assert built("amp", preset="fast", device="cpu") == amx
    assert built("amp", preset="nnunet", device="cpu")
    assert built("amp", preset="fast", device="cpu", amp=True)


def test_the_printed_precision_is_that_of_the_named_device(dataset, tmp_path, monkeypatch, terminal):
    monkeypatch.setattr(devices, "default_device", lambda: torch.device("meta"))  # on which amp would be the default
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    cs.train(dataset, tmp_path, device="cpu", **TINY)
    said = terminal.readouterr().out
    assert "cpu, fp32" in said
    assert " amp " not in said


@pytest.mark.parametrize("name", ["adjacency_tree", "binary_tree", "binary", "hamming"])
def test_the_papers_step_takes_under_a_thousand_operations_for_a_code_and_spreads_its_atomic_adds(name):
    with torch.device("meta"):
        features = [torch.empty(2, 32 << level, *[128 >> level] * 3, requires_grad=True) for level in range(3)]
        target = torch.empty(2, 1, 128, 128, 128, dtype=torch.int32)
    codebook = (cs.HammingCodebook if name == "hamming" else cs.BinaryCodebook)(108)
    heads = [(cs.TreeHead if "tree" in name else cs.CodeHead)(32 << level, codebook).to("meta") for level in range(3)]
    finest = (cs.PathLikelihoodLoss if name == "adjacency_tree" else cs.BinaryDiceCELoss)(heads[0])
    finest.checks_target = False
    with StandIn() as device:
        cs.DeepSupervisionLoss(finest, heads[1:])(
            [head(each) for head, each in zip(heads, features, strict=True)], target
        ).backward()
    assert device.operations < 1000
    assert device.queued <= target.numel() // 500
    assert torch.float64 not in {each.dtype for each in device.scattered}


def operations_of(work):
    with StandIn():
        work()  # an optimiser's first step differs
    with StandIn() as device:
        work()
    return device.operations


def test_a_step_that_fits_launches_about_as_much_as_the_plain_networks(dataset, monkeypatch):
    cuda = pytest.importorskip("compactseg.kernels.cuda")
    launched_as_one_operation(monkeypatch)
    filters = (32, 64, 128, 256, 320, 320)
    part = parts("onehot", dataset, preset="nnunet", filters=filters, patch_size=128, batch_size=2, amp=False)
    engine = part("train::trainer")
    image = torch.zeros(2, 1, 128, 128, 128)
    plain = DynUNet(3, 1, 8, [3] * 6, [1] + [2] * 5, [2] * 5, filters, deep_supervision=True, deep_supr_num=3).to(
        "meta"
    )
    optimizer = torch.optim.SGD(plain.parameters(), momentum=0.99, nesterov=True, weight_decay=3e-5)
    loss = DeepSupervisionLoss(DiceCELoss(to_onehot_y=True, softmax=True))

    def plain_step():
        optimizer.zero_grad()
        loss(list(plain(image.to("meta")).unbind(1)), image.to("meta")).backward()
        torch.nn.utils.clip_grad_norm_(plain.parameters(), 12)
        optimizer.step()

    with forced(cuda.Cuda()):
        ours = operations_of(lambda: engine._iteration(engine, {"image": image, "label": image.int()}))
    assert ours <= 1.2 * operations_of(plain_step)


def test_another_tools_window_runs_plain_until_the_card_is_full():
    network = DynUNet(3, 1, 105, [3] * 4, [1, 2, 2, 2], [2] * 3, (32, 64, 128, 256)).eval()
    head = cs.OneHotHead(32, cs.OneHotCodebook(105))
    backbone = cs.FeatureUNet(1, filters=(32, 64, 128, 256), strides=[[1] * 3] + [[2] * 3] * 3, kernels=[[3] * 3] * 4)
    segmenter = made_fast(cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head)), torch.device("meta"))
    window = torch.zeros(1, 1, 64, 64, 64, device="meta")
    network.to("meta")
    with torch.no_grad():
        ours, plain = (operations_of(functools.partial(each, window)) for each in (segmenter, network))
        assert ours <= 1.2 * plain
        segmenter.backbone.plain.register_forward_pre_hook(mock.Mock(side_effect=torch.OutOfMemoryError))
        assert segmenter(window).shape == (1, 105, 64, 64, 64)


def test_a_card_with_little_room_gets_a_leaner_way_and_the_same_patch(dataset, monkeypatch):
    options = {"device": "cuda", "filters": (32, 64, 128), "patch_size": 128, "batch_size": 2}
    roomy = built("fit", dataset, **options)
    monkeypatch.setattr("compactseg.training.memory._room_on", lambda _: roomy.bytes * 0.9)
    assert (roomy.way, built("fit", dataset, **options).way) == (Way(), Way(one_at_a_time=True))
    assert built("plan", dataset, **options).patch_size == [128] * 3
