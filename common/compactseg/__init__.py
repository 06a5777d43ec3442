"""3D segmentation with very many classes, in memory that doesn't grow with their number."""

from compactseg.api import Model, segment, train
from compactseg.encoding.adjacency import class_adjacency
from compactseg.encoding.assignments import (
    BisectionAssignment,
    GraphMatchingAssignment,
    RandomAssignment,
    SpectralAssignment,
)
from compactseg.encoding.codebooks import BinaryCodebook, HammingCodebook, LearnedCodebook, OneHotCodebook
from compactseg.encoding.decoders import (
    ArgmaxDecoder,
    HardDecoder,
    NearestCodewordDecoder,
    SyndromeDecoder,
    TreeDecoder,
)
from compactseg.encoding.heads import CodeHead, OneHotHead
from compactseg.encoding.losses import (
    BinaryCELoss,
    BinaryDiceCELoss,
    DeepSupervisionLoss,
    PathLikelihoodLoss,
    StreamedDiceCELoss,
    class_weights,
)
from compactseg.encoding.tree import TreeHead
from compactseg.errors import InputError
from compactseg.foreign.cutting import streamed
from compactseg.formats.codebook_files import load_codebook, save_codebook
from compactseg.inference.inferer import StreamedInferer
from compactseg.network import FeatureUNet, Segmenter
from compactseg.version import __version__

__all__ = [
    "ArgmaxDecoder",
    "BinaryCELoss",
    "BinaryCodebook",
    "BinaryDiceCELoss",
    "BisectionAssignment",
    "CodeHead",
    "DeepSupervisionLoss",
    "FeatureUNet",
    "GraphMatchingAssignment",
    "HammingCodebook",
    "HardDecoder",
    "InputError",
    "LearnedCodebook",
    "Model",
    "NearestCodewordDecoder",
    "OneHotCodebook",
    "OneHotHead",
    "PathLikelihoodLoss",
    "RandomAssignment",
    "Segmenter",
    "SpectralAssignment",
    "StreamedDiceCELoss",
    "StreamedInferer",
    "SyndromeDecoder",
    "TreeDecoder",
    "TreeHead",
    "__version__",
    "class_adjacency",
    "class_weights",
    "load_codebook",
    "save_codebook",
    "segment",
    "streamed",
    "train",
]
