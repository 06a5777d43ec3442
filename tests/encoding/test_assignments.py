import numpy as np
import pygmtools
import pytest
import torch
from scipy import sparse

import compactseg as cs
from compactseg.encoding.matching import ipfp
from compactseg.formats.tables import read_label_table
from tests.helpers import SHARED, grid_graph, needs_shared, voxels


def distance(codebook, graph):
    words = codebook.words.tolist()
    return np.mean([(words[a] ^ words[b]).bit_count() for a, b in zip(*graph.nonzero(), strict=True)])


def test_adjacency_counts_shared_faces():
    classes = np.array([[[0, 1, 1], [0, 2, -1]]])
    assert cs.class_adjacency(classes, 4).toarray().tolist() == [[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0], [0] * 4]


def test_random_assignment_depends_only_on_its_seed():
    codebooks = [cs.BinaryCodebook(108) for _ in range(3)]
    for codebook, seed in zip(codebooks, (1, 1, 2), strict=True):
        cs.RandomAssignment(seed=seed)(codebook)
    assert torch.equal(codebooks[0].words, codebooks[1].words)
    assert not torch.equal(codebooks[0].words, codebooks[2].words)


@pytest.mark.parametrize(("solver", "named", "most"), [("auto", "IPFP", 1.8), ("swap", "swap search", 1.3)])
def test_matching_brings_neighbours_near_and_reports_it(solver, named, most):
    graph = grid_graph(2, 3, 4)
    codebook = cs.HammingCodebook(24)  # random words are 2.6 bits apart, the best 1
    report = cs.GraphMatchingAssignment(solver=solver)(codebook, graph)
    assert distance(codebook, graph) < most
    assert named in report
    assert f"{distance(codebook, graph):.2f} after" in report


@pytest.mark.parametrize("seed", range(5))
def test_ipfp_gives_the_words_of_pygmtools(seed):
    rng = np.random.default_rng(seed)
    touching, near = (np.triu(rng.random((size, size)), 1) for size in (12, 16))  # weighted, so that nothing ties
    touching, near = touching + touching.T, near + near.T
    soft = (np.eye(16)[rng.permutation(16)[:12]] + 1 / 16) / 2
    sizes = {"n1": np.array([12]), "n2": np.array([16]), "backend": "numpy"}
    theirs = pygmtools.ipfp(np.kron(near, touching)[None], x0=soft[None], **sizes)[0]
    assert ipfp(touching, near, soft).tolist() == theirs.argmax(1).tolist()


@needs_shared
@pytest.mark.slow
def test_matching_on_real_brains_reaches_2_8_bits():
    data = SHARED / "miccai2012"
    table = read_label_table(data / "dataset.json")
    graph = sum(cs.class_adjacency(table.classes(voxels(path)), 145) for path in (data / "labelsTr").iterdir())
    assert "swap search" in cs.GraphMatchingAssignment()(codebook := cs.HammingCodebook(145), graph)
    assert distance(codebook, graph) <= 2.8


def test_bisection_parts_two_clusters_at_the_root():
    graph = np.kron(np.ones((4, 4)), np.eye(2)) * 100 - np.eye(8) * 100  # the even classes, and the odd ones
    graph[2, 3] = graph[3, 2] = 1
    cs.BisectionAssignment()(codebook := cs.BinaryCodebook(8), sparse.csr_array(graph))
    assert codebook.codewords()[:, 0].tolist() in ([0, 1] * 4, [1, 0] * 4)


def test_a_large_graph_is_bisected_into_near_words():
    graph = grid_graph(9, 9, 8)
    cs.BisectionAssignment()(codebook := cs.BinaryCodebook(648), graph)
    assert distance(codebook, graph) < 4  # random words are 5 bits apart


def test_spectral_codewords_of_neighbours_are_alike():
    graph = grid_graph(5, 5, 4)
    codebook = cs.LearnedCodebook(100, channels=6)
    cs.SpectralAssignment(length=2)(codebook, graph)
    torch.testing.assert_close(codebook.vectors.norm(dim=1), torch.full((100,), 2.0))
    cosine = (codebook.vectors @ codebook.vectors.T).detach().numpy() / 4
    assert cosine[graph.nonzero()].mean() > 0.7 > 0.1 > cosine.mean()


@pytest.mark.parametrize("count", [2, 3, 9])
def test_classes_that_touch_nothing_still_get_codes_of_their_own(count):
    empty = sparse.csr_array((count, count), dtype=int)
    for assignment in (
        cs.GraphMatchingAssignment(),
        cs.GraphMatchingAssignment(solver="swap"),
        cs.BisectionAssignment(),
    ):
        assignment(codebook := cs.BinaryCodebook(count), empty)
        assert len(codebook.words.unique()) == count
    cs.SpectralAssignment()(learned := cs.LearnedCodebook(count), empty)
    assert learned.vectors.isfinite().all()
    assert len(learned.vectors.unique(dim=0)) == count
