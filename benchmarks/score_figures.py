"""The pictures of the accuracy tables, from the scores in docs/scores."""

import json

from compactseg.bundle.encodings import ENCODINGS
from compactseg.reports.figures import curves_figure, volume_figure
from compactseg.workflows.compare import trained_as
from tests.helpers import ROOT

DOCS = ROOT / "docs"


def scores_file(classes, name):
    return DOCS / "scores" / f"{classes}_{name}.json"


def stored_scores(classes):
    paths = {name: scores_file(classes, name) for name in ENCODINGS}
    return {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}


def score_figures(args):
    for classes in (145, 1045):
        curves = {
            name: [(int(step), dice / 100) for step, dice in scores["validation_dice_by_step"].items()]
            for name, scores in stored_scores(classes).items()
            if trained_as(name) == name
        }
        (DOCS / "images" / f"curves_{classes}.png").write_bytes(curves_figure(curves, ENCODINGS))
    structures = {name: scores["ml_and_dice_by_id"] for name, scores in stored_scores(145).items()}
    base = structures.pop("onehot")
    drops = {name: [(ml, dice - own[id_][1]) for id_, (ml, dice) in base.items()] for name, own in structures.items()}
    (DOCS / "images" / "dice_drop.png").write_bytes(volume_figure(drops, "drop in Dice against onehot"))
