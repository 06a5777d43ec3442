"""The table of bundles. A new encoding is one more entry here."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from compactseg.bundle.references import Config
from compactseg.errors import InputError


@dataclass(frozen=True)
class Encoding:
    """A bundle's parts, without the arguments that join them. `options` has the defaults of those that they take."""

    method: str
    codebook: Config
    head: Config
    loss: Config
    decoder: Config
    assignment: Config | None = None
    options: dict[str, Any] = field(default_factory=dict)
    paper_row: int | None = None
    paper_dice: str = ""

    @property
    def bit_code(self) -> bool:
        """Whether it is one of the paper's codes, which get presets of their own."""
        return self.paper_row not in (None, 1)

    def is_in(self, config: Config) -> bool:
        """Whether a training's config still names this encoding's classes."""
        parts = {name: getattr(self, name) for name in ("codebook", "head", "loss", "decoder")}
        parts["network_def"] = _part("Segmenter")
        return all(isinstance(config[key], dict) and config[key]["_target_"] == parts[key]["_target_"] for key in parts)


def _part(name: str, **arguments: Any) -> Config:
    return {"_target_": f"compactseg.{name}", **arguments}


_RANDOM = _part("RandomAssignment", seed="@seed")
_WEIGHTED = _part("BinaryCELoss", weight="$compactseg.class_weights(@plan.class_volumes, exponent=@weight_exponent)")

ENCODINGS = {
    "onehot": Encoding(
        "One score for each class, trained with Dice + cross-entropy and decoded by argmax. The scores are computed "
        "in chunks and never stored, so the result is the usual one in far less memory.",
        _part("OneHotCodebook"),
        _part("OneHotHead"),
        _part("StreamedDiceCELoss", batch="$@plan.batch_dice"),
        _part("ArgmaxDecoder"),
        paper_row=1,
        paper_dice="82.4 (2.8)",
    ),
    "binary": Encoding(
        "Each class is a random word of ceil(log2 C) bits. Each bit is trained with a two-class Dice + cross-entropy "
        "and thresholded. A word that no class has means background.",
        _part("BinaryCodebook"),
        _part("CodeHead"),
        _part("BinaryDiceCELoss", batch="$@plan.batch_dice"),
        _part("HardDecoder"),
        _RANDOM,
        paper_row=2,
        paper_dice="72.7 (3.3)",
    ),
    "hamming": Encoding(
        "Random binary words with Hamming(7,4) parity on each 4 bits, trained with binary Dice + cross-entropy. "
        "Syndrome decoding corrects one wrong bit in each chunk.",
        _part("HammingCodebook"),
        _part("CodeHead"),
        _part("BinaryDiceCELoss", batch="$@plan.batch_dice"),
        _part("SyndromeDecoder"),
        _RANDOM,
        paper_row=3,
        paper_dice="73.7 (3.2)",
    ),
    "hamming_weighted": Encoding(
        "Random Hamming(7,4) words, trained with a binary cross-entropy that weights each voxel by its class's "
        "inverse frequency, and decoded by syndrome.",
        _part("HammingCodebook"),
        _part("CodeHead"),
        _WEIGHTED,
        _part("SyndromeDecoder"),
        _RANDOM,
        {"weight_exponent": 0.5},
        paper_row=4,
        paper_dice="71.9 (3.3)",
    ),
    "hamming_soft": Encoding(
        "Random Hamming(7,4) words, trained with class-weighted binary cross-entropy, and decoded to the codeword "
        "nearest to the bits' probabilities.",
        _part("HammingCodebook"),
        _part("CodeHead"),
        _WEIGHTED,
        _part("NearestCodewordDecoder"),
        _RANDOM,
        {"weight_exponent": 0.5},
        paper_row=5,
        paper_dice="73.8 (3.3)",
    ),
    "hamming_graph": Encoding(
        "Hamming(7,4) words that graph matching hands out so that classes which touch get near ones, trained with "
        "class-weighted binary cross-entropy and decoded by syndrome.",
        _part("HammingCodebook"),
        _part("CodeHead"),
        _WEIGHTED,
        _part("SyndromeDecoder"),
        _part("GraphMatchingAssignment", seed="@seed"),
        {"weight_exponent": 0.5},
        paper_row=6,
        paper_dice="72.4 (2.9)",
    ),
    "binary_tree": Encoding(
        "Random binary words as paths in a tree, where each bit has its own weights for every choice of the bits "
        "before it. Trained along the true path with binary Dice + cross-entropy, and decoded bit by bit.",
        _part("BinaryCodebook"),
        _part("TreeHead"),
        _part("BinaryDiceCELoss", batch="$@plan.batch_dice"),
        _part("TreeDecoder"),
        _RANDOM,
        paper_row=7,
        paper_dice="39.3 (1.5)",
    ),
    "learned_code": Encoding(
        "A few real-valued channels and a learned codeword for each class, started from the spectrum of the graph of "
        "classes that touch. Trained with Dice + cross-entropy over the classes, and decoded to the best codeword.",
        _part("LearnedCodebook", channels="@channels"),
        _part("CodeHead"),
        _part("StreamedDiceCELoss", batch="$@plan.batch_dice"),
        _part("ArgmaxDecoder"),
        _part("SpectralAssignment"),
        {"channels": None},
    ),
    "adjacency_tree": Encoding(
        "A tree made by bisecting the graph of classes that touch, trained on the class-weighted likelihood of the "
        "true path and decoded by a beam search. Time and memory are logarithmic in the class count.",
        _part("BinaryCodebook"),
        _part("TreeHead", prune=True),
        _part("PathLikelihoodLoss", exponent="@weight_exponent"),
        _part("TreeDecoder", beam="@beam"),
        _part("BisectionAssignment"),
        {"weight_exponent": 0.5, "beam": 2},
    ),
}
PART_OPTIONS = {name for encoding in ENCODINGS.values() for name in encoding.options}


def encoding_named(name: str) -> Encoding:
    if name not in ENCODINGS:
        raise InputError(f"there is no bundle {name!r}; the bundles are {', '.join(ENCODINGS)}")
    return ENCODINGS[name]
