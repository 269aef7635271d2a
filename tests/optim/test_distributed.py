"""Two real ranks on gloo, over the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.optim.ranks import LM, SETTINGS, train


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    options = {
        "cwd": Path(__file__).parents[2],
        "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
    }
    processes = [
        subprocess.Popen([sys.executable, "-m", "tests.optim.ranks", rank, folder], **options) for rank in "01"
    ]
    try:
        assert [process.wait(timeout=240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


@pytest.mark.parametrize("index", range(len(SETTINGS)))
def test_two_ranks_give_the_parameters_of_one_process(ranks, index):
    first, second = (rank["settings"][index] for rank in ranks)
    assert_close(first, second, rtol=0, atol=0)
    assert_close(first, train(*SETTINGS[index], slice(None)), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("scenario", ["streamed", "empty"])
def test_a_rank_may_hold_several_closures_or_no_data(ranks, scenario):
    for rank in ranks:
        assert_close(rank[scenario], train(LM, {}, slice(None)), rtol=1e-10, atol=1e-11)


def test_a_nan_trial_on_one_rank_is_rejected_by_all(ranks):
    value, trials, success = ranks[0]["nan"]
    assert ranks[1]["nan"] == ranks[0]["nan"] and value == pytest.approx(0.01) and trials > 1 and success


def test_an_error_on_one_rank_is_raised_on_all_and_moves_nothing(ranks):
    expected = {"nan_start": ["another rank has NaN", "start gives NaN"], "exception": ["1 other rank", "by zero"]}
    expected["keys"] = ["different terms"] * 2
    for scenario, phrases in expected.items():
        for rank, phrase in zip(ranks, phrases, strict=True):
            message, value = rank[scenario]
            assert phrase in message and value == 1


def test_several_ranks_without_a_group_are_refused_unless_they_are_meant_to_be_apart(ranks):
    for rank in ranks:
        message, value = rank["no_group"]
        assert "process_group=torch.distributed.group.WORLD" in message and "process_group=False" in message
        assert value == 1 and rank["apart"] == ("", pytest.approx(2))


def test_the_losses_of_the_ranks_are_added(ranks):
    assert ranks[0]["losses"] == ranks[1]["losses"] == pytest.approx((3, 18))


def test_a_model_under_distributed_data_parallel_trains_as_one_process(ranks):
    for rank in ranks:
        assert_close(rank["wrapped"], train(LM, {}, slice(None))["x"], rtol=1e-8, atol=1e-9)
