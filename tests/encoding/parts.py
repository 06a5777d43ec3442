"""One of each loss and decoder, for 8 features and 6 classes."""

import compactseg as cs


def one_hot():
    return cs.OneHotHead(8, cs.OneHotCodebook(6))


def code(codebook):
    return cs.CodeHead(8, codebook(6))


def tree():
    return cs.TreeHead(8, cs.BinaryCodebook(6))


LOSSES = {
    "one-hot": lambda: cs.StreamedDiceCELoss(one_hot()),
    "learned": lambda: cs.StreamedDiceCELoss(code(cs.LearnedCodebook), batch=True),
    "bit Dice": lambda: cs.BinaryDiceCELoss(code(cs.HammingCodebook)),
    "bit CE": lambda: cs.BinaryCELoss(code(cs.BinaryCodebook), weight=[1, 2, 3, 4, 5, 6]),
    "tree Dice": lambda: cs.BinaryDiceCELoss(tree()),
    "path": lambda: cs.PathLikelihoodLoss(tree()),
}
DECODERS = {
    "argmax": lambda: cs.ArgmaxDecoder(one_hot()),
    "hard": lambda: cs.HardDecoder(code(cs.BinaryCodebook)),
    "syndrome": lambda: cs.SyndromeDecoder(code(cs.HammingCodebook)),
    "nearest": lambda: cs.NearestCodewordDecoder(code(cs.HammingCodebook)),
    "greedy": lambda: cs.TreeDecoder(tree()),
    "beam": lambda: cs.TreeDecoder(tree(), beam=2),
}
