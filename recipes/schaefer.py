"""Train the Schaefer model. Repeat the command to go on. Further options are those of `compactseg train`.

It needs antspyx and nilearn.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from compactseg.workflows.demo import template
from recipes.parcel_references import ATLAS, PARCELS, Atlas, write_data_set
from recipes.small_parcels import raise_small_parcels
from recipes.stages import train_stages

_GRID = ["--finetune_from", "brain", "--spacing", 1.5, "--patch_size", "64,80,64"]
_SHARED = ["--mirror", "false", "--new_contrasts", 0.1]
STAGES = [
    [*_GRID, *_SHARED, "--epochs", 40, "--val_interval", 10, "--learning_rate", 0.02, "--averaging", 200],
    [*_SHARED, "--epochs", 24, "--val_interval", 24, "--learning_rate", 0.01, "--averaging", 300, "--seed", 1],
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("data", type=Path, help="the MICCAI 2012 scans, in nnU-Net's layout")
    parser.add_argument("runs", type=Path, help="gets the references, a folder for each stage, and model/")
    parser.add_argument("--atlas", type=Path, default=ATLAS, help="CBIG's 1,000 parcels, in the order of 7 networks")
    parser.add_argument(
        "--template", type=Path, default=template(), help="a symmetric brain in its space; default: ICBM152 2009a"
    )
    arguments, further = parser.parse_known_args()
    atlas = Atlas(arguments.atlas, arguments.template, arguments.runs / "transforms")
    references = arguments.runs / "references"
    write_data_set(arguments.data, atlas, references)
    trained = train_stages(references, arguments.runs, STAGES, further)
    scans = sorted(references.glob("images/*"))
    raise_small_parcels(trained, scans, range(PARCELS + 1, 2 * PARCELS + 1), arguments.runs / "model")
