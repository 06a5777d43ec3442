import itertools
import math

import pytest
import torch
import yaml

import compactseg as cs

COUNTS = [2, 3, 4, 5, 16, 17, 108, 128, 145, 257, 1000]


def shuffled(kind, count):
    codebook = kind(count)
    cs.RandomAssignment(seed=count)(codebook)
    return codebook


@pytest.mark.parametrize("count", COUNTS)
def test_channel_counts_follow_the_paper(count):
    assert cs.BinaryCodebook(count).channels == math.ceil(math.log2(count))
    assert cs.HammingCodebook(count).channels == 7 * math.ceil(math.log2(count) / 4)
    assert cs.LearnedCodebook(count).channels == 2 * math.ceil(math.log2(count))


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize(
    ("kind", "decoder"),
    [
        (cs.BinaryCodebook, cs.HardDecoder),
        (cs.BinaryCodebook, cs.NearestCodewordDecoder),
        (cs.BinaryCodebook, cs.ArgmaxDecoder),
        (cs.HammingCodebook, cs.SyndromeDecoder),
        (cs.HammingCodebook, cs.NearestCodewordDecoder),
        (cs.HammingCodebook, cs.ArgmaxDecoder),
    ],
)
def test_bit_codes_round_trip(kind, decoder, count):
    codebook = shuffled(kind, count)
    assert decoder(cs.CodeHead(4, codebook))(codebook.codewords() * 8.0 - 4).tolist() == list(range(count))


@pytest.mark.parametrize("count", COUNTS[2:])
def test_learned_and_one_hot_codes_round_trip(count):
    learned = cs.LearnedCodebook(count)
    head = cs.OneHotHead(count, cs.OneHotCodebook(count))
    head.weight.data = torch.eye(count)
    assert cs.ArgmaxDecoder(cs.CodeHead(4, learned))(learned.vectors.detach()).tolist() == list(range(count))
    assert cs.ArgmaxDecoder(head)(torch.eye(count)).tolist() == list(range(count))


def test_hamming_matrices_define_a_code_of_distance_three():
    codebook = cs.HammingCodebook(16)
    assert not (codebook.generator @ codebook.parity_check.T % 2).any()
    assert min((a != b).sum() for a, b in itertools.combinations(codebook.codewords(), 2)) == 3


@pytest.mark.parametrize("count", [2, 16, 108, 300])
def test_hamming_corrects_one_wrong_bit_in_every_chunk_at_once(count):
    codebook = shuffled(cs.HammingCodebook, count)
    decoder = cs.SyndromeDecoder(cs.CodeHead(4, codebook))
    for positions in itertools.product([None, *range(7)], repeat=codebook.channels // 7):
        logits = codebook.codewords() * 2.0 - 1
        logits[:, [7 * chunk + at for chunk, at in enumerate(positions) if at is not None]] *= -1
        assert decoder(logits).tolist() == list(range(count))


@pytest.mark.parametrize(
    ("kind", "decoder", "size"), [(cs.BinaryCodebook, cs.HardDecoder, 8), (cs.HammingCodebook, cs.SyndromeDecoder, 16)]
)
def test_unused_words_go_to_the_background(kind, decoder, size):
    codebook = kind(5)
    codebook.assign(torch.tensor([6, 0, 3, 7, 1]))
    expected = [{6: 0, 0: 1, 3: 2, 7: 3, 1: 4}.get(word, 0) for word in range(size)]
    assert decoder(cs.CodeHead(4, codebook))(kind(size).codewords() * 2.0 - 1).tolist() == expected


@pytest.mark.parametrize("kind", [cs.BinaryCodebook, cs.HammingCodebook])
def test_soft_decoding_equals_brute_force(kind):
    codebook = shuffled(kind, 108)
    logits = 2 * torch.randn(6000, codebook.channels, dtype=torch.float64)  # several chunks
    expected = (logits.sigmoid()[:, None] - codebook.codewords()).square().sum(2).argmin(1)
    assert torch.equal(cs.NearestCodewordDecoder(cs.CodeHead(4, codebook))(logits), expected)


@pytest.mark.parametrize("kind", [cs.BinaryCodebook, cs.HammingCodebook, cs.LearnedCodebook])
def test_a_codebook_survives_its_file(kind, tmp_path):
    saved = kind(5) if kind is cs.LearnedCodebook else shuffled(kind, 5)
    loaded = kind(5)
    ids = [0, 7, 8, 9, 2035]
    path = tmp_path / "codebook.yaml"
    cs.save_codebook(saved, path, label_ids=ids, names=["background", "no", "a: b", '"', "é"])
    cs.load_codebook(loaded, path, label_ids=ids)
    torch.testing.assert_close(loaded.state_dict(), saved.state_dict(), rtol=0, atol=0)
    assert yaml.safe_load(path.read_text())["classes"][2]["name"] == "a: b"


def test_an_edited_file_may_drop_quotes_and_change_the_order(tmp_path):
    (tmp_path / "c.yaml").write_text("classes:\n- {id: 2, word: 01}\n- {id: 0, word: 10}\n- id: 1\n  word: 00\n")
    cs.load_codebook(codebook := cs.BinaryCodebook(3), tmp_path / "c.yaml")
    assert codebook.words.tolist() == [2, 0, 1]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("{id: 1, word: 0}", "same word"),
        ("{id: 1, word: 11}", "must be 1 bits"),
        ("{id: 0, word: 1}", "twice"),
        ("{id: 5, word: 1}", "1 is missing"),
        ("{id: 1}", "'word' is missing"),
        ("oops", "a list of entries"),
    ],
)
def test_a_wrong_file_is_refused(second, cause, tmp_path):
    (tmp_path / "c.yaml").write_text(f"classes: [{{id: 0, word: 0}}, {second}]")
    with pytest.raises(cs.InputError, match=f"c.yaml.*{cause}"):
        cs.load_codebook(cs.BinaryCodebook(2), tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("combine", "reason"),
    [
        (lambda: cs.OneHotHead(4, cs.BinaryCodebook(5)), "one score for each class"),
        (lambda: cs.CodeHead(4, cs.OneHotCodebook(5)), "classes x voxels"),
        (lambda: cs.TreeHead(4, cs.HammingCodebook(5)), "parity"),
        (lambda: cs.TreeHead(4, cs.LearnedCodebook(5)), "word of bits"),
        (lambda: cs.HardDecoder(cs.CodeHead(4, cs.HammingCodebook(5))), "parity"),
        (lambda: cs.SyndromeDecoder(cs.CodeHead(4, cs.BinaryCodebook(5))), "needs parity"),
        (lambda: cs.HardDecoder(cs.TreeHead(4, cs.BinaryCodebook(5))), "use TreeDecoder"),
        (lambda: cs.TreeDecoder(cs.CodeHead(4, cs.BinaryCodebook(5))), "no tree"),
        (lambda: cs.StreamedDiceCELoss(cs.TreeHead(4, cs.BinaryCodebook(5))), "score for every class"),
        (lambda: cs.BinaryCELoss(cs.CodeHead(4, cs.LearnedCodebook(5))), "works on bits"),
        (lambda: cs.PathLikelihoodLoss(cs.CodeHead(4, cs.BinaryCodebook(5))), "only a tree"),
        (lambda: cs.RandomAssignment()(cs.OneHotCodebook(5)), "words of bits"),
        (lambda: cs.SpectralAssignment()(cs.BinaryCodebook(5), None), "real-valued"),
        (lambda: cs.BinaryCodebook(1), "at least 2"),
    ],
)
def test_senseless_combinations_are_refused_with_the_reason(combine, reason):
    with pytest.raises(cs.InputError, match=reason):
        combine()
