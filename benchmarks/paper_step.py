"""A step of the paper's training: nnU-Net's network, 108 classes, 4 modalities and two patches of 128^3, in fp32."""

import torch

import compactseg as cs
from benchmarks.meter import DEVICE, fresh, measure
from benchmarks.tables import agree, show
from compactseg.networks.lean.stepping import levels_of, sample_by_sample


def side(way):
    torch.manual_seed(0)
    filters = [32, 64, 128, 256, 320, 320]
    backbone = cs.FeatureUNet(4, filters=filters, strides=[[1] * 3] + [[2] * 3] * 5, kernels=[[3] * 3] * 6)
    head = cs.OneHotHead(32, cs.OneHotCodebook(108))
    layout = torch.channels_last_3d if DEVICE.type == "cpu" else torch.contiguous_format
    network = cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head), coarse_channels=filters[1:4]).to(
        DEVICE, memory_format=layout
    )
    loss = cs.DeepSupervisionLoss(cs.StreamedDiceCELoss(head), network.coarse_heads)
    optimizer = torch.optim.SGD(network.parameters(), 0.01, momentum=0.99, nesterov=True)
    image = torch.randn(2, 4, 128, 128, 128).to(DEVICE, memory_format=layout)
    target = torch.nn.functional.interpolate(torch.randint(108, (2, 1, 32, 32, 32)).float(), 128).int().to(DEVICE)
    values = []

    def work():
        optimizer.zero_grad()
        if way == "plain":
            value = loss(network(image), target)
            value.backward()
        else:
            thin = cs.lean(network, recompute=way == "recompute")
            value = sample_by_sample(thin, thin, levels_of(loss), image, target, torch.Tensor.backward)
        optimizer.step()
        values.append(value.item())
        return values[0]

    return measure(work, 2)


def paper_step(args):
    ours = {"lean, one sample at a time": fresh("paper_step.side", "keep")}
    ours["that, with the finest level computed twice"] = fresh("paper_step.side", "recompute")
    ours["the plain network"] = fresh("paper_step.side", "plain")
    theirs = {
        name: fresh("foreign.train_step", side, 108, 128, str(args.scratch), 4, python=args.peer_python)
        for name, side in (("nnUNetTrainerLean", "lean"), ("nnUNetTrainer", "nnU-Net"))
    }
    agree(*theirs.values())
    for result in ours.values():
        agree(result, ours["lean, one sample at a time"])
    stock = theirs["nnUNetTrainer"]
    notes = [
        f"- {name}: {stock['mib'] / each['mib']:.1f}x less memory than nnU-Net, "
        f"and {stock['seconds'] / each['seconds']:.1f}x as fast"
        for name, each in (ours | theirs).items()
        if each is not stock
    ]
    show("A step of the paper's training", ours | theirs, *notes)
