"""Curves in time: exponentials, the oral dose and the damped sine."""

import math
from collections.abc import Iterator
from itertools import combinations

import torch
from torch import Tensor

from torchlm.models.terms.term import Points, Shape, Term, ladder

_MOST_POINTS = 1 << 17  # that a spectrum resolves


def _decay(x: Tensor, amplitude: Tensor, rate: Tensor) -> Tensor:
    return amplitude * torch.exp(-rate * x)


def _growth(x: Tensor, amplitude: Tensor, rate: Tensor) -> Tensor:
    return _decay(x, amplitude, -rate)


def _oral_dose(x: Tensor, amplitude: Tensor, absorption: Tensor, elimination: Tensor) -> Tensor:
    # (e^(−kₑx) − e^(−kₐx))/d with d = (kₐ − kₑ)x is 0/0 at d = 0, where it is e^(−(kₐ + kₑ)x/2)·sinh(d/2)/(d/2).
    gap = (absorption - elimination) * x
    near = gap.abs() < 0.1
    square = torch.where(near, gap, 0) ** 2
    series = 1 + square / 24 * (1 + square / 80 * (1 + square / 168 * (1 + square / 288)))
    close = torch.exp(-0.5 * (absorption + elimination) * x) * series
    far = (torch.exp(-elimination * x) - torch.exp(-absorption * x)) / torch.where(near, 1, gap)
    return amplitude * (absorption * x) * torch.where(near, close, far)


def _damped_sine(x: Tensor, amplitude: Tensor, rate: Tensor, frequency: Tensor, phase: Tensor) -> Tensor:
    return _decay(x, amplitude, rate) * torch.sin(2 * math.pi * frequency * x + phase)


def _rates(points: Points, count: int) -> list[Tensor]:
    """From a decay that barely shows to one that is over within the first points."""
    gap = torch.maximum(points.least_above(points.low) - points.low, points.span / points.count**3)
    return ladder(0.2 / points.span, torch.maximum(1 / gap, 5 / points.span), count)


def _propose_decay(points: Points) -> Iterator[Shape]:
    for rate in [*_rates(points, 10), *(-change / points.span for change in (0.3, 1.5, 5, 15))]:
        yield (rate,)


def _propose_growth(points: Points) -> Iterator[Shape]:
    return _propose_decay(Points((-points.x,), points.y, points.present))


def _propose_rates(points: Points) -> Iterator[Shape]:
    return combinations(reversed(_rates(points, 7)), 2)


def _in_proportion(points: Points, *rates: Tensor) -> Shape:
    return rates


def _split_rate(rate: Tensor) -> tuple[Shape, Shape]:
    return (2.5 * rate,), (0.5 * rate,)


def _fastest_first(amplitude: Tensor, rate: Tensor) -> Tensor:
    return -rate


def _tidy_oral_dose(amplitude: Tensor, absorption: Tensor, elimination: Tensor) -> tuple[Tensor, ...]:
    """The two rates can trade places ("flip-flop"). Absorption is taken to be the faster."""
    fast, slow = torch.maximum(absorption, elimination), torch.minimum(absorption, elimination)
    return amplitude * (absorption / fast), fast, slow


def spectrum(points: Points, damping: float = 0) -> tuple[Tensor, Tensor]:
    """Magnitudes under an envelope, and their spacing in frequency: line k has k + 1 spacings.

    Points go to the nearest node of a fine grid, so they need no order. The lines stop below half a cycle per point,
    beyond which evenly spaced points alias.
    """
    nodes = 4 * min(max(points.y.shape[-1], 2), _MOST_POINTS)
    along = ((points.x - points.low) / points.span).nan_to_num(0, 0, 0).expand_as(points.y)
    grid = points.y.new_zeros(*points.y.shape[:-1], nodes)
    grid.scatter_add_(-1, (along * (nodes - 1)).round().long(), points.y * torch.exp(-damping * along))
    lines = torch.fft.rfft(grid, 4 * nodes).abs() if grid.numel() else grid
    return lines[..., 1 : nodes // 2 - 1], (nodes - 1) / (4 * nodes) / points.span


def _propose_oscillation(points: Points) -> Iterator[Shape]:
    for damping in (0, 2, 6, 18):
        lines, spacing = spectrum(points, damping)
        yield damping / points.span, (lines.argmax(-1, keepdim=True) + 1) * spacing


def _oscillation_steps(points: Points, rate: Tensor, frequency: Tensor) -> Shape:
    step = rate.abs() + 1 / points.span
    return step, step / 4


def _tidy_oscillation(amplitude: Tensor, rate: Tensor, frequency: Tensor, phase: Tensor) -> tuple[Tensor, ...]:
    phase = torch.where(frequency < 0, math.pi - phase, phase)
    phase = torch.where(amplitude < 0, phase + math.pi, phase)
    return amplitude.abs(), rate, frequency.abs(), phase - 2 * math.pi * (phase / (2 * math.pi)).round()


def _frequency(amplitude: Tensor, rate: Tensor, frequency: Tensor, phase: Tensor) -> Tensor:
    return frequency


DECAY, GROWTH = (
    Term(
        function,
        ("amplitude", "rate"),
        propose=propose,
        steps=_in_proportion,
        split=_split_rate,
        order=_fastest_first,
    )
    for function, propose in ((_decay, _propose_decay), (_growth, _propose_growth))
)
ORAL_DOSE = Term(
    _oral_dose,
    ("amplitude", "absorption", "elimination"),
    propose=_propose_rates,
    steps=_in_proportion,
    tidy=_tidy_oral_dose,
)
DAMPED_SINE = Term(
    _damped_sine,
    ("amplitude", "rate", "frequency", "phase"),
    linear=(0, 3),
    polar=True,
    propose=_propose_oscillation,
    steps=_oscillation_steps,
    tidy=_tidy_oscillation,
    order=_frequency,
)
