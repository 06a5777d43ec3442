"""Every loss over a softmax equals its dense namesake, forward and backward."""

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import compactseg as cs
from tests.encoding.dense import NAMES, draw_pair, scores_of, with_sets
from tests.encoding.test_losses import assert_same
from tests.tensor_memory import TensorMemory


def problem(seed, batch=None, counts=(3, 17, 108)):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    count = int(rng.choice(counts))
    width = int(rng.integers(1, 33))
    shape = rng.integers(3, 10, 3).tolist()
    dtype = torch.float64 if seed % 2 else torch.float32
    kind, codebook = (cs.CodeHead, cs.LearnedCodebook) if seed % 3 == 0 else (cs.OneHotHead, cs.OneHotCodebook)
    head = kind(width, codebook(count)).to(dtype)
    layout = torch.channels_last_3d if rng.integers(2) else torch.contiguous_format
    batch = batch or int(rng.integers(1, 4))
    features = torch.randn(batch, width, *shape, dtype=dtype).contiguous(memory_format=layout).requires_grad_()
    return rng, head, features, torch.randint(count, (batch, 1, *shape))


def tolerance(features):
    """MONAI computes parts of some losses in 32 bits, whatever it is given."""
    return {"rtol": 1e-5, "atol": 1e-8} if features.dtype == torch.float64 else {"rtol": 3e-4, "atol": 3e-6}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", NAMES)
def test_a_loss_equals_its_dense_namesake(name, seed):
    rng, head, features, target = problem(seed)
    ours, dense = draw_pair(name, head, rng)
    expected = dense(scores_of(head, head(features)), target).to(features.dtype)
    assert_same(ours(head(features), target), expected, [features, *head.parameters()], **tolerance(features))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", NAMES)
def test_ignored_voxels_take_no_part(name, seed):
    rng, head, features, target = problem(seed, batch=1)
    ours, dense = draw_pair(name, head, rng)
    target[torch.rand(target.shape) < 0.3] = -1
    scores = scores_of(head, head(features))
    kept = target.flatten() >= 0
    if name != "top_k":  # which counts them among all the voxels
        expected = dense(*(each.flatten(2)[..., kept, None, None] for each in (scores, target))).to(features.dtype)
    else:
        expected = dense(scores, target)
    assert_same(ours(head(features), target), expected, [features, *head.parameters()], **tolerance(features))


@pytest.mark.parametrize("seed", range(16))
def test_sets_of_classes_equal_their_definition(seed):
    rng, head, features, target = problem(seed, counts=(5, 40))
    count = head.codebook.num_classes
    sets = [rng.choice(count, rng.integers(2, count), replace=False).tolist() for _ in range(3)]
    in_sets = torch.rand(target.shape) < (1 if seed == 5 else 0.5)
    target = torch.where(in_sets, count + torch.randint_like(target, 2), target)  # the third set never occurs
    target[torch.rand(target.shape) < 0.1] = -1
    smoothing = 0.2 * (seed % 4 > 1)
    expected = with_sets(scores_of(head, head(features)), target, sets, smoothing)
    loss = cs.StreamedDiceCELoss(head, label_sets=sets, label_smoothing=smoothing)(head(features), target)
    assert_same(loss, expected, [features, *head.parameters()], **tolerance(features))


def test_a_set_that_holds_nearly_no_probability_has_a_finite_loss_and_gradient():
    head = cs.OneHotHead(1, cs.OneHotCodebook(3))
    head.weight.data = torch.tensor([[200.0], [-200], [-200]])
    features = torch.ones(1, 1, 2, 2, 2, requires_grad=True)
    loss = cs.StreamedDiceCELoss(head, lambda_dice=0, label_sets=[[1, 2]])(features, torch.full((1, 1, 2, 2, 2), 3))
    loss.backward()
    assert loss.item() == pytest.approx(400 - np.log(2))
    torch.testing.assert_close(features.grad, torch.full_like(features, 400 / 8))


def test_a_focal_loss_with_a_small_gamma_has_a_gradient_where_it_is_certain():
    head = cs.OneHotHead(1, cs.OneHotCodebook(2))
    head.weight.data = torch.tensor([[100.0], [-100]])
    features = torch.ones(1, 1, 2, 2, 2, requires_grad=True)
    cs.StreamedFocalLoss(head, gamma=0.5)(features, torch.zeros(1, 1, 2, 2, 2)).backward()
    assert features.grad.abs().max() < 1e-12


def test_label_smoothing_has_second_derivatives():
    head = cs.OneHotHead(2, cs.OneHotCodebook(3)).double()
    target = torch.randint(-1, 3, (2, 1, 2, 2, 1))
    loss = cs.StreamedDiceCELoss(head, label_smoothing=0.3)
    features = torch.randn(2, 2, 2, 2, 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda each: loss(each, target), features)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda head: cs.StreamedDiceCELoss(head, lambda_ce=-1), "lambda_ce"),
        (lambda head: cs.StreamedDiceCELoss(head, label_smoothing=2), "label_smoothing"),
        (lambda head: cs.StreamedDiceCELoss(head, label_sets=[[1, 6]]), r"label_sets\[0\]"),
        (lambda head: cs.StreamedDiceCELoss(head, label_sets=[[1, 2]], ignore_index=6), "ignore_index 6"),
        (lambda head: cs.StreamedTopKLoss(head, k=101), "k must"),
        (lambda head: cs.StreamedGeneralizedDiceLoss(head, w_type="cube"), "w_type"),
        (lambda head: cs.StreamedFocalLoss(cs.TreeHead(4, cs.BinaryCodebook(6))), "StreamedFocalLoss.*TreeHead"),
    ],
)
def test_a_wrong_argument_is_named(make, message):
    with pytest.raises(cs.InputError, match=message):
        make(cs.OneHotHead(4, cs.OneHotCodebook(6)))


def rows(tensor):
    return tensor.movedim(1, -1).flatten(0, -2)


@pytest.mark.parametrize("seed", range(6))
def test_streamed_sum_equals_the_function_of_all_scores_with_every_gradient(seed):
    _, head, features, target = problem(seed, counts=(5, 3000))
    teacher = torch.randn(len(features), 4, *features.shape[2:], dtype=features.dtype, requires_grad=True)
    layer = torch.nn.Linear(4, head.codebook.num_classes).to(features.dtype)

    def function(scores, soft, classes):
        taught = F.kl_div(scores.log_softmax(1), layer(soft).log_softmax(1), reduction="sum", log_target=True)
        return (taught + F.cross_entropy(scores, classes[:, 0], reduction="sum")) / target.numel()

    expected = function(rows(scores_of(head, head(features))), rows(teacher), rows(target))
    inputs = [features, teacher, *head.parameters(), *layer.parameters()]
    assert_same(
        cs.streamed_sum(head, head(features), function, teacher, target), expected, inputs, **tolerance(features)
    )


def test_streamed_sum_adds_up_a_number_for_each_class_and_never_holds_all_scores():
    head = cs.OneHotHead(3, cs.OneHotCodebook(4000))
    features = torch.randn(2, 3, 10, 10, 10)
    sizes = []

    def volumes(scores):
        sizes.append(scores.numel())
        return scores.softmax(1).sum(0)

    expected = scores_of(head, features).softmax(1).sum((0, 2, 3, 4))
    torch.testing.assert_close(cs.streamed_sum(head, features, volumes), expected)
    assert max(sizes) <= 2**20
    with TensorMemory() as memory:
        cs.streamed_sum(head, features.requires_grad_(), volumes).square().sum().backward()
    assert memory.peak < 4 * 4000 * 2000 / 2


def test_streamed_sum_refuses_what_it_would_get_wrong():
    head = cs.OneHotHead(3, cs.OneHotCodebook(4))
    features = torch.randn(2, 3, 4, 4, 4)
    with pytest.raises(cs.InputError, match="sum over its voxels"):
        cs.streamed_sum(head, features, lambda scores: scores.logsumexp(1))
    with pytest.raises(cs.InputError, match="per-voxel tensor"):
        cs.streamed_sum(head, features, lambda scores, _: scores.sum(), torch.zeros(2, 4, 4, 4))
    with pytest.raises(cs.InputError, match="TreeHead"):
        cs.streamed_sum(cs.TreeHead(3, cs.BinaryCodebook(4)), features, torch.sum)
