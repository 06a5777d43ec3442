"""When a step is recorded as a graph. `replayed.py` holds real graphs to plain steps, on a card."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from monai.losses import DiceCELoss
from torch import nn

import compactseg as cs
from compactseg.training.memory import Way
from compactseg.training.replaying import Replay, settings_of
from tests.encoding import parts
from tests.training.replayed import trainer_of


def parts_of(way=None, name="one-hot"):
    trainer = trainer_of("cpu", parts.LOSSES[name](), way or Way())
    return nn.ModuleList([trainer.network, trainer.loss_function])


class Own(cs.StreamedDiceCELoss):
    pass


USERS = {
    "a hook": lambda own: own[0].head.register_forward_hook(print),
    "a gradient's hook": lambda own: own[0].head.weight.register_hook(print),
    "a stock loss": lambda own: own.append(DiceCELoss()),
    "a subclass": lambda own: own.append(Own(own[0].head)),
    "another forward": lambda own: setattr(own[1], "forward", print),
    "a tensor for a number": lambda own: setattr(own[1].losses[0], "lambda_ce", torch.ones(())),
    "label sets": lambda own: own[1].losses[0].use_label_sets([[0, 1]]),
}


@pytest.mark.parametrize("change", USERS.values(), ids=USERS)
def test_what_runs_a_users_code_or_waits_for_the_card_is_not_recorded(change):
    own = parts_of()
    assert settings_of(own)
    change(own)
    assert settings_of(own) is None


@pytest.mark.parametrize("name", parts.LOSSES)
def test_each_encodings_step_can_be_recorded(name):
    assert settings_of(parts_of(name=name))


def test_one_of_numpys_numbers_is_a_setting_too():
    own = parts_of()
    seen = []
    for value in np.float32([1, 2]):
        own[1].losses[0].lambda_ce = value
        seen.append(settings_of(own))
    assert seen[0] != seen[1]


@pytest.fixture
def graph(monkeypatch):
    """Stands in for every CUDA graph."""
    graph = mock.Mock()

    @contextmanager
    def recording(graph, **_):
        yield graph.record()

    monkeypatch.setattr(torch.cuda, "CUDAGraph", lambda: graph)
    monkeypatch.setattr(torch.cuda, "Stream", lambda _: None)
    monkeypatch.setattr(torch.cuda, "graph", recording)
    return graph


CHANGES = {
    "a number": lambda own: setattr(own[1].losses[0], "lambda_ce", 2.0),
    "a frozen weight": lambda own: own[0].head.bias.requires_grad_(False),
    "a new weight": lambda own: setattr(own[0].head, "bias", nn.Parameter(torch.zeros(6))),
    "the mode": lambda own: own[0].backbone.eval(),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_after_a_change_one_step_runs_as_it_is_and_the_next_is_recorded(change, graph):
    own = parts_of(Way(True, True))
    replay = Replay(own, None)
    graph.work.return_value = torch.ones(())
    for step in range(5):
        if step == 3:
            change(own)
        replay(graph.work, torch.zeros(1), torch.zeros(1))
    calls = " ".join(name for name, *_ in graph.mock_calls)
    assert calls == "work record work replay replay work record work replay"


def test_a_graph_that_does_not_fit_leaves_the_steps_as_they_are(graph):
    replay = Replay(parts_of(), None)
    graph.work.side_effect = [1, torch.OutOfMemoryError, 2, 3]
    assert [replay(graph.work, torch.zeros(1), torch.zeros(1)) for _ in range(3)] == [1, 2, 3]
    assert not graph.replay.called
