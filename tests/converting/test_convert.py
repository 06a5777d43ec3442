"""A converted pair gives the loss and the gradients of the pair as it was."""

import copy
import inspect
import io
import pickle
import random

import lightning
import pytest
import torch
from monai import losses
from monai.data import MetaTensor
from monai.networks import nets
from torch import nn

import compactseg as cs
from tests.converting.pairs import CLASSES, NETWORKS, SIZES, assert_same_step, batch, stays_flat, step
from tests.helpers import ROOT, free_port, shell, tool

USUAL = {"to_onehot_y": True, "softmax": True}
EITHER = (False, True)
OVERLAPS = {"include_background": EITHER, "batch": EITHER, "smooth_nr": (0, 1e-5, 1), "smooth_dr": (1e-5, 1)}
DICE = OVERLAPS | {"squared_pred": EITHER, "jaccard": EITHER, "weight": (None, "by class")}
ALL_REDUCTIONS = {"reduction": ("mean", "sum", "none")}
REDUCTIONS = {"reduction": ("mean", "sum")}
FOCAL = {"gamma": (0.0, 2.0), "alpha": (None, 0.25), "weight": (None, "by class")}
ARGUMENTS = {
    losses.DiceLoss: DICE | ALL_REDUCTIONS,
    losses.DiceCELoss: DICE | REDUCTIONS | {"lambda_dice": (1, 0.3), "lambda_ce": (1, 2), "label_smoothing": (0, 0.1)},
    losses.DiceFocalLoss: DICE | REDUCTIONS | FOCAL | {"lambda_focal": (1, 2)},
    losses.TverskyLoss: OVERLAPS | ALL_REDUCTIONS | {"alpha": (0.5, 0.3), "beta": (0.5, 0.7)},
    losses.GeneralizedDiceLoss: OVERLAPS | ALL_REDUCTIONS | {"w_type": ("square", "simple", "uniform")},
    losses.FocalLoss: FOCAL | REDUCTIONS | {"include_background": EITHER, "use_softmax": EITHER},
}


@pytest.fixture(autouse=True)
def _small_slabs(monkeypatch):
    monkeypatch.setattr("compactseg.kernels.slabs.SLAB_VALUES", 4000)


def small(name="SegResNet"):
    return NETWORKS[name](3)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("name", NETWORKS)
def test_every_network(name, axes):
    loss = losses.DeepSupervisionLoss(losses.DiceCELoss(**USUAL))
    assert_same_step(NETWORKS[name](axes), loss, *batch(SIZES.get(name, (16, 16, 16))[:axes]), tolerance=1e-7)


@pytest.mark.parametrize("name", ["UNet with a batch norm", "SegResNet", "DynUNet", "AttentionUnet"])
def test_a_lean_backbone(name):
    loss = losses.DeepSupervisionLoss(losses.DiceCELoss(**USUAL))
    assert_same_step(small(name), loss, *batch((16, 16, 16)), lean=True, tolerance=1e-7)


@pytest.mark.parametrize(("kernel", "stride"), [(3, (2, 2, 2)), (5, (2, 1, 3)), (3, (3, 2, 1))])
@pytest.mark.parametrize("units", [0, 2])
def test_a_unets_ending_in_fp32_where_it_takes_the_cpu_kernels(units, kernel, stride):
    network = nets.UNet(3, 1, CLASSES, (4, 6), [stride], up_kernel_size=kernel, num_res_units=units, act="tanh")
    pair = (network, losses.DiceCELoss(**USUAL))
    data = [each.float() for each in batch((18, 12, 6))]
    with stays_flat():
        found = step(*cs.convert(*copy.deepcopy(pair)), *data)
    torch.testing.assert_close(found, step(*pair, *data), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("slab_values", [4000, 2**23], ids=["strips", "planes"])
@pytest.mark.parametrize(("dtype", "rtol", "atol"), [(torch.float64, 0, 1e-9), (torch.float32, 1e-3, 1e-5)])
def test_a_unets_ending_with_several_blocks_of_classes(dtype, rtol, atol, slab_values, monkeypatch):
    monkeypatch.setattr("compactseg.kernels.slabs.SLAB_VALUES", slab_values)
    network = nets.UNet(3, 1, 140, (4, 6), [2], num_res_units=2, act="tanh").to(dtype)
    pair = (network, losses.DiceCELoss(**USUAL))
    data = [each.to(dtype) for each in batch((4, 4, 4), 140)]
    with stays_flat():
        found = step(*cs.convert(*copy.deepcopy(pair)), *data)
    torch.testing.assert_close(found, step(*pair, *data), rtol=rtol, atol=atol)


def test_a_gradient_penalty_through_a_unets_ending():
    pair = (nets.UNet(3, 1, CLASSES, (4, 6), [2], num_res_units=2, act="tanh").double(), losses.DiceCELoss(**USUAL))
    image, target = batch((12, 8, 8))

    def penalty_gradients(network, loss):
        (gradient,) = torch.autograd.grad(loss(network(image.requires_grad_()), target), image, create_graph=True)
        return torch.autograd.grad(gradient.square().sum(), [*network.parameters()])

    with stays_flat():
        found = penalty_gradients(*cs.convert(*copy.deepcopy(pair)))
    torch.testing.assert_close(found, penalty_gradients(*pair), rtol=1e-6, atol=1e-12)


def test_autograd_keeps_a_few_records_for_each_slab_of_a_unets_ending():
    network, loss = cs.convert(small("UNet with residual units").double(), losses.DiceCELoss(**USUAL))

    def records(planes):
        image, target = batch((planes, 16, 16))
        output = network(image)
        seen = set()
        nodes = {loss(output, target).grad_fn}
        while nodes:
            seen |= nodes
            nodes = {each for node in nodes for each, _ in node.next_functions if each} - seen
        return len(seen), len(image) * len(output.form.ending.boxes())

    (few, few_slabs), (many, many_slabs) = records(16), records(32)
    assert many - few == 2 * (many_slabs - few_slabs) > 0  # one for the norm's moments, and one for the loss


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", ARGUMENTS, ids=lambda kind: kind.__name__)
def test_every_loss_with_random_arguments(kind, seed):
    rng = random.Random(seed)
    arguments = {name: rng.choice(values) for name, values in ARGUMENTS[kind].items()}
    if arguments.get("weight"):
        has_background = arguments["include_background"] or kind is losses.DiceCELoss
        arguments["weight"] = torch.rand(CLASSES - (not has_background), dtype=torch.float64)
    accepted = inspect.signature(kind).parameters
    further = {"soft_label": rng.choice(EITHER), "ignore_index": rng.choice([None, 0, 2, 255])}
    arguments |= {name: value for name, value in further.items() if name in accepted}
    image, target = batch((12, 8, 8), CLASSES - 1)
    target[target == 2] = 255 if arguments.get("ignore_index") == 255 else 2
    if kind is not losses.FocalLoss:
        arguments[rng.choice(["softmax", "softmax", "sigmoid"])] = True
    network = small("UNet with residual units" if seed % 3 == 0 else "SegResNet")
    # MONAI computes a focal loss, and the sums of its one-hot target, in fp32. The last class is absent.
    tolerance = 1e-6 if "Focal" in kind.__name__ else 1e-8
    assert_same_step(network, kind(to_onehot_y=True, **arguments), image, target, tolerance=tolerance)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("smoothing", [0, 0.2])
@pytest.mark.parametrize("name", ["SegResNet", "UNet"])
def test_torchs_cross_entropy(name, smoothing, reduction):
    weight = torch.rand(CLASSES, dtype=torch.float64)
    loss = nn.CrossEntropyLoss(weight, ignore_index=3, reduction=reduction, label_smoothing=smoothing)
    image, target = batch((8, 8, 8))
    assert_same_step(small(name), loss, image, target[:, 0].long())


@pytest.mark.slow
def test_nnunets_networks_and_losses():
    shell([tool("nnunet"), "-m", "tests.converting.in_nnunet"], cwd=ROOT)


class Halved(losses.DiceLoss):
    def forward(self, input, target):
        return super().forward(input / 2, target)


@pytest.mark.parametrize("loss", [Halved(**USUAL), losses.DiceLoss(to_onehot_y=True, other_act=torch.tanh)])
def test_what_cannot_be_matched_stays_dense_and_one_warning_names_its_line(loss):
    network = small().double()
    converted = cs.convert(*copy.deepcopy((network, loss)))
    data = batch((8, 8, 8))
    with pytest.warns(cs.InputWarning, match=r"(test_convert|dice)\.py, line \d+: it needs the dense") as warned:
        found = [step(*converted, *data) for _ in range(2)]
    assert len(warned) == 1
    torch.testing.assert_close(found[1], step(network, loss, *data))


def test_a_network_with_another_ending_is_named():
    with pytest.warns(cs.InputWarning, match="Sequential: it doesn't end in a convolution of size 1"):
        cs.convert(nn.Sequential(nn.Conv3d(1, 9, 3)), nn.CrossEntropyLoss())


def test_a_label_beyond_the_classes_is_refused():
    network, loss = cs.convert(small().double(), losses.DiceLoss(**USUAL))
    with pytest.raises(cs.InputError, match="expected 0 to 6"):
        step(network, loss, *batch((8, 8, 8), CLASSES + 1))


@pytest.fixture(params=["SegResNet", "UNet with residual units"])
def twins(request):
    """The pair as it was, and a copy that is to be converted."""
    pair = (small(request.param), losses.DiceCELoss(**USUAL))
    return pair, copy.deepcopy(pair)


def train(network, loss, optimizer, amp=None, wrap=lambda each: each):
    """Two steps, each of two accumulated batches."""
    torch.manual_seed(1)
    scaler = torch.amp.GradScaler("cpu", init_scale=64, enabled=amp is not None)
    wrapped = wrap(network)
    for _ in range(2):
        optimizer.zero_grad()
        for _ in range(2):
            image, target = (MetaTensor(each.float()) for each in batch((8, 8, 8)))
            with torch.autocast("cpu", amp, enabled=amp is not None):
                value = loss(wrapped(image), target)
            scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
    return network.state_dict()


def assert_trains_alike(twins, tolerance, **options):
    optimizers = [torch.optim.SGD(network.parameters(), 0.1) for network, _ in twins]
    before = copy.deepcopy(twins[0][0].state_dict())
    expected = train(*twins[0], optimizers[0], **options)
    with stays_flat():
        found = train(*cs.convert(*twins[1]), optimizers[1], **options)
    changes = [torch.cat([(each[key] - before[key]).flatten() for key in before]) for each in (found, expected)]
    assert (changes[0] - changes[1]).norm() < tolerance * changes[1].norm()


@pytest.mark.parametrize(("amp", "tolerance"), [(None, 0.01), (torch.bfloat16, 0.2), (torch.float16, 0.1)])
def test_an_earlier_optimiser_trains_it_with_accumulation_autocast_and_a_scaler(twins, amp, tolerance):
    assert_trains_alike(twins, tolerance, amp=amp)


@pytest.fixture
def group():
    torch.distributed.init_process_group("gloo", f"tcp://127.0.0.1:{free_port()}", world_size=1, rank=0)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize("options", [{}, {"find_unused_parameters": True}, {"static_graph": True}])
def test_distributed_data_parallel(twins, options, group):
    assert_trains_alike(twins, 0.01, wrap=lambda network: nn.parallel.DistributedDataParallel(network, **options))


def test_distributed_data_parallel_with_an_output_that_the_loss_leaves_out(group):
    pair = (small("SegResNetDS"), losses.DiceCELoss(**USUAL))

    def finest(network):
        parallel = nn.parallel.DistributedDataParallel(network, find_unused_parameters=True)
        return lambda image: parallel(image)[0]

    assert_trains_alike((pair, copy.deepcopy(pair)), 0.01, wrap=finest)


@pytest.mark.slow
def test_a_compiled_network_and_loss(twins):
    data = [each.float() for each in batch((8, 8, 8))]
    compiled = [torch.compile(each, backend="aot_eager") for each in cs.convert(*twins[1])]
    with stays_flat():
        found = step(*compiled, *data)
    torch.testing.assert_close(found, step(*twins[0], *data), rtol=1e-2, atol=1e-4)


class Module(lightning.LightningModule):
    def __init__(self, network, loss):
        super().__init__()
        self.network = network
        self.loss = loss

    def training_step(self, data):
        output = self.network(data[0])
        return {"loss": self.loss(output, data[1]), "output": output}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_lightning(twins):
    data = [batch((8, 8, 8)) for _ in range(4)]
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    modules = [Module(*twins[0]), Module(*cs.convert(*twins[1]))]
    for module in modules:
        with stays_flat():
            lightning.Trainer(max_epochs=1, accumulate_grad_batches=2, precision=64, **quiet).fit(module, iter(data))
    torch.testing.assert_close(*(module.state_dict() for module in modules))


def test_its_checkpoint_and_its_script_need_no_compactseg(twins):
    network, _ = cs.convert(*twins[1])
    stored = io.BytesIO()
    torch.save(network.state_dict(), stored)
    assert b"compactseg" not in stored.getvalue()
    twins[0][0].load_state_dict(torch.load(io.BytesIO(stored.getvalue())))
    image = torch.randn(1, 1, 8, 8, 8)
    for exported in (torch.jit.script(network), torch.jit.trace(network, image)):
        assert type(exported(image)) is torch.Tensor
        torch.testing.assert_close(exported(image), twins[0][0](image))


def test_copies_stay_converted_and_have_their_own_weights(twins):
    pair = cs.convert(*twins[1], lean=True)
    data = [each.float() for each in batch((8, 8, 8))]
    copies = [copy.deepcopy(pair), pickle.loads(pickle.dumps(pair))]
    nn.utils.vector_to_parameters(0 * nn.utils.parameters_to_vector(pair[0].parameters()), pair[0].parameters())
    for each in copies:
        with stays_flat():
            torch.testing.assert_close(step(*each, *data)[0], step(*twins[0], *data)[0])
