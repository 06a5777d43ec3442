"""Train the brain model. Repeat the command to go on. Further options are those of `compactseg train`."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from recipes.stages import train_stages

_EXTRACTOR = ["--region_from", Path(__file__).parents[1] / "bundles" / "brain_extraction"]
_REGION = [*_EXTRACTOR, "--region_ids", 1, "--region_margin", 1.5]
_WITH_CONTRASTS = [(46, 0.45), (50, 0.25), (40, 0.15), (20, 0.2), (65, 0.15)]  # epochs, and the share of new contrasts
STAGES: list[Sequence[object]] = [
    ["--epochs", 40, "--averaging", 300, "--spacing", 1.2, "--val_fraction", 0.07, *_REGION],
    "--epochs 28 --averaging 300 --spacing 1.0 --patch_size 96 --learning_rate 0.0125 --val_interval 7".split(),
    *(
        f"--epochs {epochs} --val_interval {epochs} --new_contrasts {share} --learning_rate 0.0125 --seed {at}".split()
        for at, (epochs, share) in enumerate(_WITH_CONTRASTS, 1)
    ),
    "--epochs 28 --val_interval 28 --new_contrasts 0.4 --learning_rate 0.006 --seed 6 --patch_size 96,112,96".split(),
    "--epochs 18 --val_interval 18 --new_contrasts 0.2 --learning_rate 0.003 --seed 7".split(),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path, help="the MICCAI 2012 scans, in nnU-Net's layout")
    parser.add_argument("runs", type=Path, help="gets a folder for each stage. The last is the model")
    arguments, further = parser.parse_known_args()
    train_stages(arguments.data, arguments.runs, STAGES, further)
