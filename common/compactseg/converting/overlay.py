"""`compactseg overlay`: a short config that makes a Zoo bundle's own training flat. No part of the bundle is built."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from monai.bundle import ConfigParser

from compactseg.errors import InputError
from compactseg.files import json_text
from compactseg.formats.text import STRUCTURED
from compactseg.ledger import write_input

logger = logging.getLogger(__name__)

NAME = "compactseg.json"
_FEWEST_CLASSES = 8  # with fewer, the scores take less than any network's last features
_LOSSES = ("DiceLoss", "DiceCELoss", "DiceFocalLoss", "FocalLoss", "TverskyLoss", "GeneralizedDiceLoss")
_ENGINES = {"train": "trainer", "validate": "evaluator"}


class _Bundle:
    """A training config, as it is written."""

    def __init__(self, folder: Path) -> None:
        files = [each for ending in STRUCTURED if (each := folder / "configs" / f"train{ending}").is_file()]
        if not files:
            raise InputError(f"{folder}: it has no configs/train.json, so it has no training to change")
        self.file = files[0]
        try:
            self.parser = ConfigParser(ConfigParser.load_config_file(self.file))
            self.parser.resolve_macro_and_relative_ids()
        except Exception as error:  # JSON, YAML and MONAI each have errors of their own
            raise InputError(f"{self.file}: it can't be read: {' '.join(str(error).split())}") from None

    def entry(self, id_: str) -> Any:
        """With a plain reference followed."""
        value = self.parser.get(id_)
        return self.entry(value[1:]) if isinstance(value, str) and value.startswith("@") else value

    def kind(self, id_: str) -> str:
        """The name of a part's class, without its module."""
        part = self.entry(id_)
        return str(part.get("_target_", "")).rpartition(".")[2] if isinstance(part, dict) else ""

    def classes(self) -> int | None:
        found = (self.entry(f"network_def#{name}") for name in ("out_channels", "num_classes", "n_classes"))
        return next((each for each in found if isinstance(each, int)), None)


def _why_no_gain(bundle: _Bundle) -> str | None:
    classes = bundle.classes()
    if "compactseg" in str(bundle.entry("network_def")):
        return "it is one of compactseg's own, whose memory is flat already"
    if classes and classes < _FEWEST_CLASSES:
        return f"the scores of its {classes} classes take less memory than its network's own features"
    if bundle.kind("loss") in _LOSSES and bundle.entry("loss#to_onehot_y") in (None, False):
        return "its labels have a channel for each class, and so are as large as its scores"
    return None


def _label_maps(bundle: _Bundle, section: str, classes: int | None) -> Iterator[tuple[str, Any, str]]:
    """The entries that let an engine's postprocessing and metrics do without one-hot maps, each with a line on it."""
    steps = bundle.entry(f"{section}#postprocessing#transforms")
    if not isinstance(steps, list) or not steps:
        return
    last = f"{section}#postprocessing#transforms#{len(steps) - 1}"
    groups = [f"{section}#{group}" for group in ("key_metric", "additional_metrics")]
    metrics = {
        f"{group}#{name}": bundle.kind(f"{group}#{name}") for group in groups for name in bundle.parser.get(group) or ()
    }
    others = [each.rpartition("#")[2] for each, kind in metrics.items() if kind not in ("MeanDice", "Accuracy")]
    if others or not classes or bundle.kind(last) != "AsDiscreted" or not bundle.entry(f"{last}#argmax"):
        cause = f"its metric {others[0]} needs one-hot maps" if others else "it doesn't end in an argmax of known width"
        yield "", None, f"stays dense: {section}#postprocessing, as {cause}"
        return
    flat = {"_target_": "compactseg.on_label_maps", "postprocessing": f"@{section}#postprocessing"}
    yield f"{section}#{_ENGINES[section]}#postprocessing", flat, f"{section}#postprocessing gives label maps"
    for id_, kind in metrics.items():
        if kind == "Accuracy":
            yield f"{id_}#_target_", "compactseg.OneHotAccuracy", ""
        yield f"{id_}#num_classes", classes, f"{id_} gives the same number from label maps"


def _changes(bundle: _Bundle) -> Iterator[tuple[str, Any, str]]:
    """Each entry of the overlay, and a line for the user. A line without an id says what stays dense."""
    convert = {"_target_": "compactseg.convert", "network": "@network_def", "loss": "@loss", "lean": True}
    yield "flat", convert, "network_def stores no scores, and its blocks run twice (--flat#lean False runs them once)"
    if bundle.kind("loss") not in (*_LOSSES, "DeepSupervisionLoss", "CrossEntropyLoss"):
        yield (
            "",
            None,
            f"may stay dense: the loss {bundle.kind('loss')}, if it isn't made of stock ones. A warning will tell",
        )
    for section, engine in _ENGINES.items():
        if isinstance(bundle.parser.get(f"{section}#{engine}"), dict):
            needed = bundle.parser.get(f"{section}#{engine}#_requires_")
            yield f"{section}#{engine}#_requires_", [needed, "@flat"] if needed else "@flat", ""
            yield from _label_maps(bundle, section, bundle.classes())
    if bundle.kind("validate#inferer") == "SlidingWindowInferer" and isinstance(
        bundle.parser.get("validate#inferer"), dict
    ):
        yield "validate#inferer#_target_", "compactseg.SlidingWindowInferer", "validate#inferer blends no scores"
    elif bundle.kind("validate#inferer") not in ("", "SimpleInferer"):
        yield "", None, f"stays dense: validate#inferer, which is a {bundle.kind('validate#inferer')}"


def write_overlay(folder: Path) -> None:
    """Write configs/compactseg.json and say what it changes, or say why it would gain nothing."""
    bundle = _Bundle(folder)
    if missing := [each for each in ("network_def", "loss", "train#trainer") if each not in bundle.parser]:
        raise InputError(f"{bundle.file}: it has no {missing[0]}; call `compactseg.convert` in its own code")
    if cause := _why_no_gain(bundle):
        logger.info("%s would gain nothing, as %s. Nothing was written.", folder, cause)
        return
    changes = list(_changes(bundle))
    path = folder / "configs" / NAME
    write_input(path, json_text({id_: entry for id_, entry, _ in changes if id_}).encode())
    logger.info("Wrote %s:\n%s", path, "\n".join(f"  - {line}" for _, _, line in changes if line))
    for other in sorted(folder.glob("configs/evaluate.*")):
        if "Invertd" in other.read_text(errors="replace"):
            logger.info(
                "  - with %s, Invertd stays dense if it interpolates, or undoes a change of intensities", other.name
            )
    logger.info("Name it last: --config_file \"['configs/%s','configs/%s']\"", bundle.file.name, NAME)
