import pytest

import compactseg as cs
from compactseg.cli import main
from tests.safety.balls import BRIEF, NAMES, make_balls

OTHER_NAMES = {name.replace("upper", "top"): id_ for name, id_ in NAMES.items()}
KINDS = {
    "first": {},
    "second": {"seeds": range(20, 26), "names": OTHER_NAMES},
    "t1_t2": {"channels": ("T1", "T2")},
    "t2_t1": {"channels": ("T2", "T1"), "seeds": range(80, 86)},
}


@pytest.fixture
def balls(once):
    """A data set of one of the `KINDS`. Not to be changed."""
    return lambda kind="first": once(f"balls {kind}", lambda folder: make_balls(folder, **KINDS[kind]))


@pytest.fixture
def model(once, balls):
    """The model of such a data set. Not to be changed."""
    return lambda kind="first": once(f"model {kind}", lambda folder: cs.train(balls(kind), folder, **BRIEF))


@pytest.fixture
def compactseg():
    return lambda *words: main(list(map(str, words)))
