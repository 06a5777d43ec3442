from .api import Model, Prediction, segment, train
from .converting.convert import convert
from .converting.label_maps import OneHotAccuracy, on_label_maps
from .converting.sliding_window import SlidingWindowInferer, sliding_window_inference
from .encoding.adjacency import class_adjacency
from .encoding.assignments import BisectionAssignment, GraphMatchingAssignment, RandomAssignment, SpectralAssignment
from .encoding.bit_losses import BinaryCELoss, BinaryDiceCELoss, PathLikelihoodLoss
from .encoding.codebooks import BinaryCodebook, Codebook, HammingCodebook, LearnedCodebook, OneHotCodebook
from .encoding.custom_losses import streamed_sum
from .encoding.decoders import ArgmaxDecoder, Decoder, HardDecoder, NearestCodewordDecoder, SyndromeDecoder, TreeDecoder
from .encoding.heads import CodeHead, Head, OneHotHead
from .encoding.losses import DeepSupervisionLoss, HeadLoss, class_weights
from .encoding.softmax_losses import (
    StreamedDiceCELoss,
    StreamedFocalLoss,
    StreamedGeneralizedDiceLoss,
    StreamedTopKLoss,
    StreamedTverskyLoss,
)
from .encoding.tree import TreeHead
from .errors import InputError, InputWarning
from .formats.codebook_files import load_codebook, save_codebook
from .inference.inferer import StreamedInferer
from .networks.cutting import streamed
from .networks.lean.backbones import lean
from .networks.segmenter import Segmenter
from .networks.unet import FeatureUNet
from .version import __version__

__all__ = [
    "ArgmaxDecoder",
    "BinaryCELoss",
    "BinaryCodebook",
    "BinaryDiceCELoss",
    "BisectionAssignment",
    "CodeHead",
    "Codebook",
    "Decoder",
    "DeepSupervisionLoss",
    "FeatureUNet",
    "GraphMatchingAssignment",
    "HammingCodebook",
    "HardDecoder",
    "Head",
    "HeadLoss",
    "InputError",
    "InputWarning",
    "LearnedCodebook",
    "Model",
    "NearestCodewordDecoder",
    "OneHotAccuracy",
    "OneHotCodebook",
    "OneHotHead",
    "PathLikelihoodLoss",
    "Prediction",
    "RandomAssignment",
    "Segmenter",
    "SlidingWindowInferer",
    "SpectralAssignment",
    "StreamedDiceCELoss",
    "StreamedInferer",
    "StreamedFocalLoss",
    "StreamedGeneralizedDiceLoss",
    "StreamedTopKLoss",
    "StreamedTverskyLoss",
    "streamed_sum",
    "SyndromeDecoder",
    "TreeDecoder",
    "TreeHead",
    "__version__",
    "class_adjacency",
    "class_weights",
    "convert",
    "lean",
    "load_codebook",
    "on_label_maps",
    "save_codebook",
    "segment",
    "sliding_window_inference",
    "streamed",
    "train",
]
