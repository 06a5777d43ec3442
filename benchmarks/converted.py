"""A script in the style of MONAI's tutorials, and the Zoo's bundles, each as it is and converted."""

from dataclasses import replace
from unittest import mock

import monai.inferers
import torch
from matplotlib.figure import Figure
from monai import transforms
from monai.data import decollate_batch
from monai.losses import DiceCELoss
from monai.metrics import DiceMetric
from monai.networks import nets

import compactseg as cs
from benchmarks.meter import DEVICE, fresh, measure
from benchmarks.tables import agree
from compactseg.converting.unet_ending import UNetEnding
from compactseg.kernels.devices import return_freed_memory
from tests.converting.zoo import prepared_copy, train_and_validate
from tests.helpers import ROOT

WIDTHS = {"channels": (16, 32, 64, 128, 256), "strides": (2, 2, 2, 2), "norm": "batch"}
NETWORKS = {
    "UNet": lambda classes: nets.UNet(3, 1, classes, **WIDTHS, num_res_units=2),
    "UNet without residual units": lambda classes: nets.UNet(3, 1, classes, **WIDTHS),
    "SegResNet": lambda classes: nets.SegResNet(out_channels=classes),
    "SegResNet of width 32": lambda classes: nets.SegResNet(init_filters=32, out_channels=classes),
}


def _pair(name, classes, way):
    torch.manual_seed(0)
    pair = NETWORKS[name](classes).to(DEVICE), DiceCELoss(to_onehot_y=True, softmax=True)
    return pair if way == "as it is" else cs.convert(*pair, lean=way == "lean")


def step(name, classes, way, size=96):
    network, loss_function = _pair(name, classes, way)
    optimizer = torch.optim.Adam(network.parameters(), 1e-4)
    image = torch.randn(2, 1, size, size, size, device=DEVICE)
    label = torch.randint(classes, image.shape, device=DEVICE)

    def work(size=size):
        optimizer.zero_grad()
        loss = loss_function(network(image[..., :size, :size, :size]), label[..., :size, :size, :size])
        loss.backward()
        optimizer.step()
        return loss.item()

    work(32)  # libraries load, and the optimiser gets its state
    return_freed_memory()  # or the step would seem smaller by what it finds in the heap
    return measure(work)


def thinned_step(name, classes, way):
    """A whole step would take hours, so all strips but those of four planes leave out the last convolution."""
    slab = UNetEnding.slab

    def thinned(ending, box):
        return slab(ending if box[0].start % 24 == 12 else replace(ending, residual=None), box)[:, :classes]

    with mock.patch.object(UNetEnding, "slab", thinned):
        return step(name, classes, way)


def validation(name, way, size=256):
    """MONAI's side also takes its Dice from label maps, which spares it the tutorials' two one-hot maps."""
    network, _ = _pair(name, 105, way)
    infer = monai.inferers.sliding_window_inference if way == "as it is" else cs.sliding_window_inference
    image = torch.randn(1, 1, size, size, size, device=DEVICE)
    label = torch.randint(105, image.shape, device=DEVICE)

    @torch.no_grad()
    def work():
        output = infer(image, (96, 96, 96), 1, network.eval())
        labels = [transforms.AsDiscrete(argmax=True)(each) for each in decollate_batch(output)]
        return DiceMetric(include_background=False, num_classes=105)(labels, decollate_batch(label)).mean().item()

    return measure(work)


def _header(title):
    print(f"\n### {title}\n\n| | as it is | converted | less memory | faster |\n|---|---|---|---|---|")


def _row(title, stock, ours):
    agree(stock, ours)
    cells = [f"{each['mib']:,.0f} MiB, {each['seconds']:.1f} s" for each in (stock, ours)]
    cells += [f"{stock[key] / ours[key]:.1f}x" for key in ("mib", "seconds")]
    print(f"| {title} | {' | '.join(cells)} |", flush=True)


def converted_step(args):
    _header("A step with Dice+CE, 105 classes, 2 patches of 96^3")
    for name in NETWORKS:
        way = "lean" if "32" in name else "converted"
        _row(
            name + ", lean" * (way == "lean"), *(fresh("converted.step", name, 105, each) for each in ("as it is", way))
        )


def converted_classes(args):
    for name in ("SegResNet", "UNet without residual units", "UNet"):
        few = fresh("converted.step", name, 105, "converted")["mib"]
        many = fresh("converted.thinned_step" if name == "UNet" else "converted.step", name, 1000, "converted")["mib"]
        print(f"\n{name}: {few:,.0f} MiB at 105 classes and {many:,.0f} at 1,000, which is {many / few:.2f}x.")


def converted_validation(args):
    _header("Validating 256^3 with windows of 96^3, 105 classes")
    for name in ("SegResNet", "UNet"):
        _row(name, *(fresh("converted.validation", name, way) for way in ("as it is", "converted")))


def converted_curve(args):
    counts = [10, 100, 300, 1000]
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    for way, label, style in (("as it is", "as it is", "s-"), ("converted", "with compactseg.convert", "o-")):
        gib = [fresh("converted.step", "SegResNet", count, way, 48)["mib"] / 1024 for count in counts]
        axes.plot(counts, gib, style, label=label)
        print(f"{way}: GiB at {counts} classes: {[round(each, 2) for each in gib]}")
    axes.set(xlabel="classes", ylabel="memory of a step (GiB)", title="SegResNet and DiceCELoss, two patches of 48³")
    axes.set_ylim(0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(ROOT / "docs" / "images" / "convert.png", dpi=110, metadata={"Software": None})


def zoo_run(name, folder, configs):
    bundle, overrides = prepared_copy(name, folder, size=96)
    result = measure(lambda: train_and_validate(bundle, configs, overrides))
    return result | {"mib": result["process_mib"]}


def overlays(args):
    _header("A Zoo bundle's training and validation, patches of 96^3: the whole process")
    for name in ("wholeBody_ct_segmentation", "wholeBrainSeg_Large_UNEST_segmentation"):
        sides = (["train"], ["train", "compactseg"])
        results = [fresh("converted.zoo_run", name, str(args.scratch / each[-1]), each) for each in sides]
        _row(name, *results)
        print(f"| its losses and its Dice | {results[0]['answer']} | {results[1]['answer']} |")
