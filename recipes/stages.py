"""A training in stages, each of which goes on from the weights of the one before."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from compactseg.cli import main


def train_stages(data: Path, runs: Path, stages: Sequence[Sequence[object]], further: Sequence[str]) -> Path:
    """Each stage is the options of `compactseg train`, and all get the `further` ones. A finished one is skipped.

    Returns the last one's folder.
    """
    start: list[object] = []
    for number, options in enumerate(stages, 1):
        output = runs / f"stage{number}"
        words = ["train", data, output, "--preset", "brain", "--cache_dir", runs / "cache", *start, *options, *further]
        main(list(map(str, words)))
        start = ["--finetune_from", output, "--split", output / "training" / "split.json"]
    return output
