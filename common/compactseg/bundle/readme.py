"""A bundle's docs/README.md."""

from __future__ import annotations

import html
import re
from typing import Any

import yaml

from compactseg.bundle.metadata import PAPER
from compactseg.bundle.references import definition

DATA_LICENCE = "docs/data_license.txt"

_PAGE = """\
# {name}

A [MONAI Bundle](https://monai.readthedocs.io/en/stable/mb_specification.html) for 3D segmentation with very many
classes. It needs the Python package `compactseg`, which is not on PyPI: install the wheel that came with this bundle,
or run `pip install .` in a copy of the compactseg repository.

## Method

{method}

| part | class |
|---|---|
{parts}

## Data

{data}

## Commands

Run these in the bundle's folder. From elsewhere, give the config's full path and add `--bundle_root FOLDER`.

```sh
{commands}
```

## Limits

- For research, not for clinical use.
- A model knows only scans like those that it was trained on: the same modalities, in the same order.

## Reference

{paper}
"""
_RUN = "python -m monai.bundle run --config_file configs"
_TRAIN = f"""\
# Train. TRAINED becomes a complete bundle. Without a GPU, add: --preset fast
{_RUN}/train.json --dataset_dir DATA --output_dir TRAINED"""
_USE = f"""\
# Segment a scan, or a folder of scans.
{_RUN}/inference.json --dataset_dir SCANS --output_dir RESULTS
# Score on labelled scans.
{_RUN}/evaluate.json --dataset_dir DATA --output_dir SCORES
# Fine-tune on other data.
{_RUN}/train.json --finetune_from . --dataset_dir DATA --output_dir ../TUNED"""
_UNTRAINED = (
    "This bundle has no weights. Train it on an nnU-Net raw folder, a Medical Segmentation Decathlon task, a MONAI "
    "datalist, or the folders `images/` and `labels/`. `compactseg check DATA` lists a data set's faults."
)


def _plain(text: object) -> str:
    return re.sub(r"([\\`*\[\]|])", r"\\\1", html.escape(" ".join(str(text).split()), quote=False))


def readme(metadata: dict[str, Any], config: dict[str, Any], facts: dict[str, Any] | None = None) -> str:
    """The page for a training config. `facts` describe a trained bundle's data, settings and score."""
    used = definition(config, ["network_def", "assignment", "loss"], ["plan", "network"])
    names = [
        name
        for name in ("network_def", "backbone", "codebook", "assignment", "head", "loss", "decoder")
        if name in used
    ]
    parts = [f"| {name} | `{config[name]['_target_']}` |" for name in names if isinstance(config[name], dict)]
    rows = [f"| {name} | {_plain(value)} |" for name, value in (facts or {}).items()]
    table = "\n".join(["| | |", "|---|---|", *rows, "", "`configs/metadata.json` lists the label ids and their names."])
    return _PAGE.format(
        name=metadata["name"],
        method=metadata["description"],
        parts="\n".join(parts),
        data=table if facts else _UNTRAINED,
        commands=_USE if facts else _TRAIN,
        paper=PAPER,
    )


def hub_card(metadata: dict[str, Any], page: str, *, has_own_terms: bool) -> str:
    """A bundle's page with the header that a model hub reads.

    The licence is the metadata's. Without one, it is the configs' Apache-2.0 only if nothing else binds the weights.
    """
    licence = metadata.get("license") or ("other" if has_own_terms else "apache-2.0")
    header = {"license": licence, "library_name": "monai", "tags": ["monai", "medical", "image-segmentation"]}
    terms = f"The weights have terms of their own: see `{DATA_LICENCE}`, or the data set's licence.\n\n"
    return f"---\n{yaml.safe_dump(header, sort_keys=False)}---\n\n{terms if has_own_terms else ''}{page}"
