"""Sides that time a head and its loss."""

import torch
from monai.losses import DiceCELoss
from torch.nn import functional as F

import compactseg as cs
from benchmarks.meter import DEVICE, measure
from compactseg.kernels.choice import back_end_for, forced


def random_target(classes, size):
    """Blocks of 4^3 voxels, each of a random class."""
    return F.interpolate(torch.randint(classes, (1, 1, *[size // 4] * 3)).float(), scale_factor=4).long().to(DEVICE)


def _careful_dice_ce(scores, target):
    """The fastest dense form that we know. It builds no one-hot target."""
    log_p = scores.flatten(2).log_softmax(1)
    classes = target.flatten(1)
    own = log_p.gather(1, classes[:, None])[:, 0]
    predicted = log_p.exp().sum(2)
    overlap, true = (
        torch.zeros_like(predicted).scatter_add(1, classes, each) for each in (own.exp(), torch.ones_like(own))
    )
    return (1 - (2 * overlap + 1e-5) / (predicted + true + 1e-5))[:, 1:].mean() - own.mean()


def dice_ce(side, head):
    if side == "compactseg":
        return cs.StreamedDiceCELoss(head)
    if side.endswith(", compiled"):
        return torch.compile(dice_ce(side.removesuffix(", compiled"), head), dynamic=False)
    if side == "careful":
        dense = _careful_dice_ce
    elif side == "MONAI":
        dense = DiceCELoss(include_background=False, softmax=True, to_onehot_y=True)
    else:
        from nnunetv2.training.loss.compound_losses import DC_and_CE_loss
        from nnunetv2.training.loss.dice import MemoryEfficientSoftDiceLoss

        options = {"batch_dice": False, "smooth": 1e-5, "do_bg": False, "ddp": False}
        nnunet = DC_and_CE_loss(options, {}, dice_class=MemoryEfficientSoftDiceLoss)

        def dense(scores, target):
            return nnunet(scores, target) + 1  # its Dice term is -Dice

    return lambda features, target: dense(F.conv3d(features, head.weight[..., None, None, None], head.bias), target)


def forward_and_backward(loss, weight, classes, size, channels_last, repeats):
    def make(size):
        features = torch.randn(1, 32, size, size, size).to(DEVICE)
        features = features.contiguous(memory_format=torch.channels_last_3d) if channels_last else features
        target = random_target(classes, size)

        def work():
            value = loss(features.requires_grad_(), target)
            return [value.item(), torch.autograd.grad(value, [features, weight])[1].norm().item()]

        return work

    make(4)()  # loads the code
    return measure(make(size), repeats)


def matmul_rate():
    """GFLOP/s of torch's own product of two large fp32 matrices."""
    square = torch.randn(2048, 2048, device=DEVICE)
    return 2 * 2048**3 / 1e9 / measure(lambda: (square @ square)[0, 0].item(), 12)["seconds"]


def loss(side, classes, size, channels_last, repeats, kernels="auto"):
    """Head and Dice+CE on 32 features, in fp32."""
    torch.manual_seed(0)
    head = cs.OneHotHead(32, cs.OneHotCodebook(classes)).to(DEVICE)
    function = dice_ce(side, head)
    torch.manual_seed(1)
    with forced(kernels):
        result = forward_and_backward(function, head.weight, classes, size, channels_last, repeats)
        return result | {"kernels": back_end_for(head.weight).name}


def encoding(name, classes):
    """The head and loss of a bundle, on 32 features of 96^3 voxels."""
    torch.manual_seed(0)
    if name == "adjacency_tree":
        head = cs.TreeHead(32, cs.BinaryCodebook(classes), prune=True).to(DEVICE)
        cs.RandomAssignment()(head.codebook)
        return forward_and_backward(cs.PathLikelihoodLoss(head), head.weight, classes, 96, True, 4)
    books = {"onehot": cs.OneHotCodebook, "learned_code": cs.LearnedCodebook, "binary": cs.BinaryCodebook}
    codebook = books.get(name, cs.HammingCodebook)(classes)
    head = (cs.OneHotHead if name == "onehot" else cs.CodeHead)(32, codebook).to(DEVICE)
    function = (cs.BinaryDiceCELoss if name in ("binary", "hamming") else cs.StreamedDiceCELoss)(head)
    repeats = 1 if classes > 1000 and name in ("onehot", "learned_code") else 4
    return forward_and_backward(lambda x, y: function(head(x), y), next(head.parameters()), classes, 96, True, repeats)


def encodings(counts):
    names = ("onehot", "learned_code", "adjacency_tree", "binary", "hamming")
    return {name: [encoding(name, count)["seconds"] for count in counts] for name in names}
