"""The event files, read back with TensorBoard's own reader."""

import copy

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from torch.utils.tensorboard import SummaryWriter

import torchlm
from tests.support.small import OPTIMIZERS, decay

FIELDS = ["cost", "mu", "rho", "gradient_norm", "step_norm", "trials"]


def events(folder):
    return EventAccumulator(str(folder)).Reload()


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_each_iteration_is_one_point_of_each_tag(optimizer, tmp_path):
    p, closure = decay()
    with SummaryWriter(tmp_path) as writer:
        result = optimizer([p], writer=writer).minimize(lambda: {"early": closure()[:4], "late": closure()[4:]}, 4)
        log = events(tmp_path)  # Before the writer is closed: `minimize` flushes it.
    terms = ["torchlm/cost_terms/early", "torchlm/cost_terms/late"]
    assert sorted(log.Tags()["scalars"]) == sorted([f"torchlm/{field}" for field in FIELDS] + terms)
    for field in FIELDS:
        points = log.Scalars(f"torchlm/{field}")
        assert [point.step for point in points] == [0, 1, 2, 3]
        assert [point.value for point in points] == pytest.approx([getattr(each, field) for each in result.history])
    expected = [part.square().sum().item() / 2 for part in (closure()[:4], closure()[4:])]
    assert [log.Scalars(tag)[-1].value for tag in terms] == pytest.approx(expected)


def test_numbering_goes_on_across_a_checkpoint_and_a_copy(tmp_path):
    p, closure = decay()
    with SummaryWriter(tmp_path) as writer:
        first, second = (torchlm.LevenbergMarquardt([p], writer=writer) for _ in range(2))
        first.minimize(closure, max_iter=2)
        second.load_state_dict(first.state_dict())
        second.step(closure)
        copy.deepcopy(second, {id(p): p}).step(closure)
    assert [point.step for point in events(tmp_path).Scalars("torchlm/cost")] == [0, 1, 2, 3]


def test_one_layout_shows_cost_mu_and_rho_together(tmp_path):
    p, closure = decay()
    with SummaryWriter(tmp_path) as writer:
        for _ in range(2):
            torchlm.LevenbergMarquardt([p], writer=writer).step(closure)
    (event,) = events(tmp_path).Tensors(metadata.CONFIG_SUMMARY_TAG)
    (category,) = layout_pb2.Layout.FromString(event.tensor_proto.string_val[0]).category
    assert ["^torchlm/cost$", "^torchlm/mu$", "^torchlm/rho$"] in [
        list(chart.multiline.tag) for chart in category.chart
    ]
