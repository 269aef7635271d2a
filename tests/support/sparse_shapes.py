"""Generated pose graphs and scenes of several shapes. The start of a graph is its odometry, added up."""

import numpy as np
import torch
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from tests.support.sparse import PoseGraph, Scene, project


def _graph(places, turns, loops, sigma, rng, flat=False, weights=None, correlation=0.0):
    """`sigma` is the noise of x, y, z and the three angles. The information is its inverse square, or `weights`."""
    count, kept = len(places), [0, 1, 5] if flat else list(range(6))
    first, second = np.concatenate([np.stack([np.arange(count - 1), np.arange(1, count)], 1), loops]).T
    mixing = np.eye(len(kept)) + correlation * np.triu(rng.normal(size=(len(first), len(kept), len(kept))), 1)
    roots, noise = mixing / np.array(sigma)[kept], np.zeros((len(first), 6))
    noise[:, kept] = np.linalg.solve(roots, rng.normal(size=(len(first), len(kept), 1)))[:, :, 0]
    roots = roots if weights is None else mixing * np.sqrt(weights)[kept]
    shifts = turns[first].inv().apply(places[second] - places[first]) + noise[:, :3]
    bends = turns[first].inv() * turns[second] * Rotation.from_rotvec(noise[:, 3:])
    headings = [turns[0].as_matrix()]
    for bend in bends[: count - 1].as_matrix():
        headings.append(headings[-1] @ bend)
    headings = Rotation.from_matrix(np.array(headings))
    path = np.cumsum([places[0], *headings[:-1].apply(shifts[: count - 1])], 0)

    def poses(shift, turn):
        return np.hstack([shift[:, :2], turn.as_rotvec()[:, 2:]] if flat else [shift, turn.as_quat()])

    if not flat:
        roots[:, :, 3:] *= 2  # The error of a rotation is half its angle.
    arrays = poses(path, headings), first, second, poses(shifts, bends), roots
    return PoseGraph(*(torch.tensor(each) for each in arrays))


def _driven(places):
    """Facing along the path."""
    along = np.gradient(places, axis=0)
    return Rotation.from_euler("z", np.arctan2(along[:, 1], along[:, 0])[:, None])


def _revisits(places, reach, share, rng, gap=10):
    pairs = cKDTree(places).query_pairs(reach, output_type="ndarray")
    pairs = pairs[np.lexsort(pairs.T)]
    return pairs[(pairs[:, 1] - pairs[:, 0] > gap) & (rng.random(len(pairs)) < share)]


def garage(count=1660, seed=0):
    """Laps on four levels, joined by long ramps. The weights hold a rotation far more loosely than its noise would."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, count, endpoint=False)
    level, phase = np.divmod(t, 1)
    angle, ramp, size = 8 * np.pi * t, np.clip(4 * phase - 3, 0, 1), count / 20
    wide = size * (1 + 0.5 * np.sin(np.pi * ramp))
    places = np.stack([wide * np.cos(angle), 0.5 * wide * np.sin(angle), 8 * (level + ramp)], 1)
    places += 0.1 * rng.normal(size=places.shape)
    loops, sigma = _revisits(places, 7.5, 0.9, rng), [0.01] * 3 + [0.001] * 3
    return _graph(places, _driven(places), loops, sigma, rng, weights=np.ones(6), correlation=0.02)


def torus(count=2000, seed=0):
    """A coil round a ring, with correlated noise and poor odometry."""
    rng, around = np.random.default_rng(seed), round(count**0.5 / 2)
    small, large = 2 * np.pi * np.arange(count) / around, 2 * np.pi * np.arange(count) / count
    radius = around * (0.6 + 0.15 * np.cos(small))
    places = np.stack([radius * np.cos(large), radius * np.sin(large), 0.15 * around * np.sin(small)], 1)
    loops = np.stack([np.arange(count), (np.arange(count) + around) % count], 1)[rng.random(count) < 0.8]
    turns = Rotation.from_euler("ZY", np.stack([large, -small], 1))
    return _graph(places, turns, loops, [0.05] * 3 + [0.015] * 3, rng, correlation=0.3)


def grid(count=1000, seed=0):
    """A cube that is swept row by row, in random attitudes. Its factor fills in."""
    rng, side = np.random.default_rng(seed), round(count ** (1 / 3))
    z, y, x = np.indices((side,) * 3).reshape(3, -1)
    places = np.stack([np.where((z * side + y) % 2, side - 1 - x, x), np.where(z % 2, side - 1 - y, y), z], 1) * 1.0
    turns = Rotation.from_quat(rng.normal(size=(len(places), 4)))
    return _graph(places, turns, _revisits(places, 1.1, 0.8, rng, 1), [0.05] * 3 + [0.02] * 3, rng)


def corridor(count=1200, seed=0):
    """In the plane, there and back with few loop closures. The walls fix a position far better across than along."""
    rng, angle = np.random.default_rng(seed), np.linspace(0, 3 * np.pi, count)
    places = np.stack([count / 12 * np.sin(angle), count / 60 * np.sin(2 * angle), 0 * angle], 1)
    loops, sigma = _revisits(places, 0.8, 0.1, rng), [0.1, 0.005, 0, 0, 0, 0.003]
    return _graph(places, _driven(places), loops, sigma, rng, flat=True, correlation=0.3)


def city(count=5000, seed=0):
    """In the plane, a random walk through square blocks, with poor odometry."""
    rng, side = np.random.default_rng(seed), 5 * round(count**0.5 / 10)
    angle = np.repeat(np.cumsum(rng.integers(-1, 2, count // 5)), 5) * np.pi / 2
    walk = np.cumsum(np.stack([np.cos(angle), np.sin(angle), 0 * angle], 1), 0).round()
    places = np.abs((walk + side) % (2 * side) - side)
    loops, sigma = _revisits(places, 0.5, 0.2, rng), [0.05, 0.05, 0, 0, 0, 0.015]
    return _graph(places, _driven(places), loops, sigma, rng, flat=True)


def plaza(count=5000, seed=0):
    """A bundle adjustment: cameras on a ring look at so many points, of which a few are seen by most cameras."""
    rng, cameras = np.random.default_rng(seed), max(6, count // 150)
    turns = Rotation.from_euler("y", rng.uniform(0.1, 3, (cameras, 1))) * Rotation.from_rotvec(
        0.05 * rng.normal(size=(cameras, 3))
    )
    lens = rng.normal([0, 0, -12, 800, 0, 0], [1, 1, 1, 100, 0.02, 0.002], (cameras, 6))
    truth, cloud = np.hstack([turns.as_rotvec(), lens]), rng.uniform(-4, 4, (count, 3))
    views = np.minimum(1 + rng.geometric(0.35, count), cameras)
    point_index, camera_index = np.nonzero(rng.random((count, cameras)).argsort(1) < views[:, None])
    observed = project(torch.tensor(truth[camera_index]), torch.tensor(cloud[point_index])).numpy()
    observed = observed + 0.5 * rng.standard_t(3, observed.shape)
    start = truth + rng.normal(0, [0.01] * 3 + [0.1] * 3 + [20, 0.02, 0.002], truth.shape)
    arrays = start, cloud + 0.1 * rng.normal(size=cloud.shape), camera_index, point_index, observed
    return Scene(*(torch.tensor(each) for each in arrays))


SHAPES = {each.__name__: each for each in (garage, torus, grid, corridor, city, plaza)}
