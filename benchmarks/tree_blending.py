"""What a tree loses if the logits of its bits are averaged, as nnU-Net would, in place of its features."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import nn

import compactseg as cs
from compactseg.bundle.loading import load_pipeline
from compactseg.encoding.codebooks import from_bits
from compactseg.evaluation.metrics import mean_dice, score_case
from compactseg.evaluation.selection import chosen_structures
from tests.helpers import SHARED, voxels

DATA = SHARED / "miccai2012"


class BitLogits(nn.Module):
    """A tree network that descends inside each window, and returns the logits along its own path."""

    head = None  # so that the inferer asks for no confidence

    def __init__(self, network):
        super().__init__()
        self.network = network
        self.label_ids = network.label_ids

    def forward(self, image):
        head = self.network.head
        features = self.network.features(image).movedim(1, 4)
        nodes = features.new_zeros(features.shape[:4]).long()
        logits = features.new_empty(*nodes.shape, head.depth)
        for level in range(head.depth):
            logits[..., level] = (head.weight[nodes] * features).sum(4) + head.node_bias()[nodes]
            nodes = 2 * nodes + 1 + (logits[..., level] > 0)
        return logits.movedim(4, 1)

    def decoder(self, rows):
        return self.network.head.codebook.classes_of(from_bits(rows > 0))

    def decode(self, logits):
        return self.label_ids[self.decoder(logits.movedim(1, -1))].unsqueeze(1)


class Nearest(cs.StreamedInferer):
    """Windows are averaged, but the way to the scan's grid averages nothing."""

    def nearest_axes(self, meta):
        return [True] * 3


def tree_blending(args):
    if args.tree is None:
        print("\nSkipping tree_blending: it needs a trained binary_tree as --tree")
        return
    pipeline = load_pipeline(Path(args.tree))
    scored = chosen_structures(DATA / "scored_labels.csv")
    nearest = Nearest(pipeline.inferer.roi_size, overlap=pipeline.inferer.overlap)
    print("\n### A tree's Dice\n\n| averaged | across windows | across windows and onto 1 mm |\n|---|---|---|")
    for name, network in {"features": pipeline.network, "bit logits": BitLogits(pipeline.network)}.items():
        cells = [
            _dice(replace(pipeline, network=network, inferer=inferer), scored)
            for inferer in (nearest, pipeline.inferer)
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _dice(pipeline, scored):
    scores = []
    for path in sorted((DATA / "labelsTs").iterdir()):
        labels = pipeline({"image": [DATA / "imagesTs" / path.name.replace(".nii", "_0000.nii")]})["pred"].numpy()[0]
        scores.append(score_case(path.name, voxels(path), labels, np.eye(4), only=scored, errors=False))
    return "{:.1f} ({:.1f})".format(*(100 * each for each in mean_dice(scores)))
