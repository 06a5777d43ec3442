"""The MICCAI 2012 challenge's score of one result."""

import numpy as np

from compactseg.evaluation.metrics import score_case
from compactseg.formats.tables import read_label_table
from tests.helpers import SHARED


def scored_dice(reference, ids):
    """The mean Dice over the 134 structures that the challenge scores."""
    scored = read_label_table(SHARED / "miccai2012" / "scored_labels.csv").ids
    return score_case("", reference, ids, np.eye(4), only=scored, errors=False).dice
