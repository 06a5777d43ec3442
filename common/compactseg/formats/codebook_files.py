"""Codebooks as YAML files that a person can edit."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from compactseg.encoding.codebooks import BinaryCodebook, Codebook, LearnedCodebook
from compactseg.errors import InputError
from compactseg.files import write_text
from compactseg.formats.text import read_structured


def has_codewords(codebook: Codebook) -> bool:
    return isinstance(codebook, BinaryCodebook | LearnedCodebook)


def _ids(codebook: Codebook, label_ids: Sequence[int] | None, path: object) -> Sequence[int]:
    if not has_codewords(codebook):
        raise InputError(f"{path}: {type(codebook).__name__} has no codewords to choose, so it has no file")
    return range(codebook.num_classes) if label_ids is None else label_ids


def save_codebook(
    codebook: Codebook, path: str | Path, *, label_ids: Sequence[int] | None = None, names: Sequence[str] | None = None
) -> None:
    """Write a line for each class: its data bits (parity bits follow from them), or its learned vector and bias.

    Args:
        codebook: a binary, a Hamming or a learned one.
        path: the YAML file to write.
        label_ids: the id of each class. The default is the class's index.
        names: the name of each class, for whoever reads the file.
    """
    write_text(Path(path), codebook_text(codebook, _ids(codebook, label_ids, path), names))


def codebook_text(codebook: Codebook, ids: Sequence[int], names: Sequence[str] | None) -> str:
    if isinstance(codebook, BinaryCodebook):
        codes = [f'word: "{word:0{codebook.data_bits}b}"' for word in codebook.words.tolist()]
    else:
        vectors, biases = (tensor.tolist() for tensor in codebook.class_scorer())
        codes = [
            f"vector: [{', '.join(f'{x:.9g}' for x in vector)}], bias: {bias:.9g}"
            for vector, bias in zip(vectors, biases, strict=True)
        ]
    named = [f", name: {json.dumps(name)}" for name in names] if names else [""] * len(ids)
    lines = [f"  - {{id: {id_}, {code}{name}}}" for id_, code, name in zip(ids, codes, named, strict=True)]
    heading = "# Train with an edited copy by --codebook_file. Trained weights hold their own codebook.\nclasses:\n"
    return heading + "\n".join(lines) + "\n"


def load_codebook(codebook: Codebook, path: str | Path, *, label_ids: Sequence[int] | None = None) -> None:
    """Fill a codebook from a file that `save_codebook` wrote.

    Args:
        codebook: it is changed in place.
        path: the YAML file. It must list each of the label ids once, in any order.
        label_ids: the id of each class. The default is the class's index.
    """
    ids = _ids(codebook, label_ids, path)
    content = read_structured(Path(path))
    try:
        entries = {int(entry["id"]): entry for entry in content["classes"]}
        if len(entries) < len(content["classes"]):
            raise InputError("an id is listed twice")
        if odd := sorted(set(entries) ^ set(ids)):
            raise InputError(f"the id {odd[0]} is " + ("not among the labels" if odd[0] in entries else "missing"))
        if isinstance(codebook, BinaryCodebook):
            codebook.assign(_words({id_: entries[id_]["word"] for id_ in ids}, codebook.data_bits))
        else:
            _fill_vectors(codebook, [entries[id_] for id_ in ids])
    except KeyError as error:
        raise InputError(f"{path}: the key {error} is missing, and {type(codebook).__name__} needs it") from None
    except TypeError:
        raise InputError(f"{path}: expected 'classes', a list of entries with an 'id' and its code") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _words(words: dict[int, str], bits: int) -> torch.Tensor:
    owners: dict[str, int] = {}
    for id_, word in words.items():
        if not re.fullmatch(f"[01]{{{bits}}}", word):
            raise InputError(f"the word of id {id_} must be {bits} bits, got {word!r}")
        if owners.setdefault(word, id_) != id_:
            raise InputError(f"the ids {owners[word]} and {id_} have the same word {word}")
    return torch.tensor([int(word, 2) for word in words.values()])


def _fill_vectors(codebook: Codebook, entries: list[dict[str, Any]]) -> None:
    rows = [[*map(float, entry["vector"]), float(entry.get("bias", 0))] for entry in entries]
    for entry, row in zip(entries, rows, strict=True):
        if len(row) != codebook.channels + 1 or not torch.tensor(row).isfinite().all():
            raise InputError(f"the vector of id {entry['id']} must be {codebook.channels} finite numbers")
    codebook.load_state_dict({"vectors": torch.tensor(rows)[:, :-1], "bias": torch.tensor(rows)[:, -1]})
