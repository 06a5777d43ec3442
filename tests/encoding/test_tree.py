import pytest
import torch
from torch.nn import functional as F

import compactseg as cs


def tree(count, width=6, **options):
    torch.manual_seed(count)
    head = cs.TreeHead(width, cs.BinaryCodebook(count), **options)
    cs.RandomAssignment(seed=count)(head.codebook)
    torch.nn.init.normal_(head.bias)
    return head


def walk(head, row, bits=None):
    """One voxel from the root down, along the given bits or else along its own."""
    node = 0
    logits = []
    word = 0
    for level in range(head.depth):
        logits.append(head.weight[node] @ row + head.bias[node])
        bit = int(logits[-1] > 0 if bits is None else bits[level])
        node = 2 * node + 1 + bit
        word = 2 * word + bit
    return torch.stack(logits), word


def log_likelihood(head, row, owner):
    bits = head.codebook.codewords()[owner]
    return F.logsigmoid(walk(head, row, bits)[0] * (2 * bits - 1)).sum()


@pytest.mark.parametrize("backend", ["torch", "dgl"])
@pytest.mark.parametrize("count", [2, 3, 13, 108])
def test_teacher_forcing_equals_a_loop_over_voxels(count, backend):
    head = tree(count, backend=backend)
    rows = torch.randn(50, 6, requires_grad=True)
    classes = torch.randint(count, (50,))
    bits = head.codebook.codewords()[classes]
    expected = torch.stack([walk(head, *pair)[0] for pair in zip(rows, bits, strict=True)])
    logits = head.bit_logits(rows, classes)
    push = torch.randn_like(expected)
    torch.testing.assert_close(logits, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x, [rows, *head.parameters()], push) for x in (logits, expected)))


@pytest.mark.parametrize("loss", [cs.BinaryDiceCELoss, cs.PathLikelihoodLoss])
def test_the_back_ends_agree_over_several_chunks(loss):
    features = torch.randn(2, 32, 15, 14, 13, requires_grad=True)
    target = torch.randint(108, (2, 1, 15, 14, 13))
    results = []
    for backend in ("torch", "dgl"):
        head = tree(108, 32, backend=backend, prune=True)
        value = loss(head)(features, target)
        results.append((value, *torch.autograd.grad(value, [features, *head.parameters()])))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("backend", ["torch", "dgl"])
def test_untouched_nodes_get_no_gradient(backend):
    head = cs.TreeHead(4, cs.BinaryCodebook(8), backend=backend)
    cs.BinaryDiceCELoss(head)(torch.randn(1, 4, 2, 1, 1), torch.tensor([0b100, 0b101]).view(1, 1, 2, 1, 1)).backward()
    assert head.weight.grad.any(1).nonzero().ravel().tolist() == [0, 2, 5]
    assert not head.bias.grad[[1, 3, 4, 6]].any()


@pytest.mark.parametrize("count", [2, 5, 108])
def test_greedy_decoding_equals_a_loop_over_voxels(count):
    head = tree(count)
    rows = torch.randn(200, 6)
    owners = {word: index for index, word in enumerate(head.codebook.words.tolist())}
    assert cs.TreeDecoder(head)(rows).tolist() == [owners.get(walk(head, row)[1], 0) for row in rows]


def test_a_full_beam_finds_the_likeliest_leaf():
    head = tree(16)
    rows = torch.randn(60, 6)
    expected = [max(range(16), key=lambda owner, row=row: log_likelihood(head, row, owner)) for row in rows]
    assert cs.TreeDecoder(head, beam=16)(rows).tolist() == expected
    assert cs.TreeDecoder(head)(rows).tolist() != expected


@pytest.mark.parametrize("beam", [1, 3])
def test_a_pruned_tree_never_ends_in_an_unused_word(beam):
    head = cs.TreeHead(4, cs.BinaryCodebook(5), prune=True)
    head.bias.data[0] = 100  # nothing takes the background's own branch
    head.codebook.assign(torch.tensor([0, 1, 2, 5, 6]))
    assert set(cs.TreeDecoder(head, beam=beam)(torch.randn(500, 4)).tolist()) == {3, 4}


def test_path_likelihood_weights_each_voxel_by_its_class_count():
    head = tree(5)
    rows = torch.randn(7, 6)
    classes = torch.tensor([0, 0, 0, 0, 3, 4, 4])
    weights = torch.tensor([4.0, 4, 4, 4, 1, 2, 2]) ** -0.5
    terms = torch.stack([log_likelihood(head, *pair) for pair in zip(rows, classes, strict=True)])
    loss = cs.PathLikelihoodLoss(head)(rows.T.reshape(1, 6, 7, 1, 1), classes.view(1, 1, 7, 1, 1))
    torch.testing.assert_close(loss, -(terms * weights).sum() / weights.sum())


def test_the_dice_term_is_the_mean_over_the_nodes_that_occur_and_have_a_sibling():
    head = tree(5)
    rows = torch.randn(30, 6, requires_grad=True)
    classes = torch.randint(4, (30,))
    words = [tuple(word) for word in head.codebook.codewords().tolist()]
    terms = []
    for node in {words[owner][:level] for owner in classes for level in (1, 2, 3)}:
        if not any(word[: len(node)] == (*node[:-1], 1 - node[-1]) for word in words):
            continue
        passing = [at for at, owner in enumerate(classes) if words[owner][: len(node) - 1] == node[:-1]]
        logits = torch.stack([walk(head, rows[at], words[classes[at]])[0][len(node) - 1] for at in passing])
        p = (logits if node[-1] else -logits).sigmoid()
        true = torch.tensor([words[classes[at]][: len(node)] == node for at in passing])
        terms.append(1 - (2 * p[true].sum() + 1e-5) / (p.sum() + true.sum() + 1e-5))
    given = rows.T.reshape(1, 6, 30, 1, 1), classes.view(1, 1, 30, 1, 1)
    added = cs.PathLikelihoodLoss(head, dice=2)(*given) - cs.PathLikelihoodLoss(head)(*given)
    expected = 2 * torch.stack(terms).mean()
    torch.testing.assert_close(*((each, *torch.autograd.grad(each, [rows, head.weight])) for each in (added, expected)))
