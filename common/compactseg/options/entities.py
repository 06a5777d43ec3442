"""The option that picks among the files of a BIDS data set."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

from compactseg.errors import InputError
from compactseg.options.declaration import option
from compactseg.values import several


def _entity(name: str, value: Any) -> str:
    if not re.fullmatch(r"[a-z]+-[A-Za-z0-9+]+", str(value)):
        raise InputError(f"--{name} takes BIDS entities such as desc-aseg,acq-mprage; got {value!r}")
    return str(value)


def entities_option() -> Any:
    return option(partial(several, each=_entity), "which files of a BIDS data set to use, as in desc-aseg")
