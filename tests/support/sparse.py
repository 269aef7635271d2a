"""Bundle adjustments and pose graphs, as the plain closures that a user would write."""

import gzip
from typing import NamedTuple

import numpy as np
import torch
from torch.linalg import cross
from torch.nn.functional import normalize

from tests.support import data

CERES = {"ladybug": 13344.32, "intel": 22.50236, "M3500": 68.95648, "sphere2500": 363.5749}
"""The final costs of Ceres 2.2 with its defaults."""


def project(cameras, points):
    """A camera is a rotation vector, a translation, a focal length and two radial coefficients."""
    angle = cameras[:, :3].norm(dim=1, keepdim=True)
    axis, cos = cameras[:, :3] / angle, angle.cos()
    along = (axis * points).sum(1, keepdim=True) * (1 - cos)
    seen = points * cos + cross(axis, points) * angle.sin() + axis * along + cameras[:, 3:6]
    image = -seen[:, :2] / seen[:, 2:]
    squared = (image * image).sum(1, keepdim=True)
    return cameras[:, 6:7] * (1 + squared * (cameras[:, 7:8] + cameras[:, 8:9] * squared)) * image


class Scene(NamedTuple):
    cameras: torch.Tensor
    points: torch.Tensor
    camera_index: torch.Tensor
    point_index: torch.Tensor
    observed: torch.Tensor

    def problem(self):
        """Fresh parameters, and their closure."""
        cameras, points = self.cameras.clone().requires_grad_(), self.points.clone().requires_grad_()
        return [cameras, points], lambda: project(cameras[self.camera_index], points[self.point_index]) - self.observed


def _unturn(angle, vector):
    cos, sin, x, y = angle.cos(), angle.sin(), vector[:, 0], vector[:, 1]
    return torch.stack([cos * x + sin * y, cos * y - sin * x], 1)


def plane_error(a, b, measured):
    shift = _unturn(measured[:, 2], _unturn(a[:, 2], b[:, :2] - a[:, :2]) - measured[:, :2])
    turn = torch.remainder(b[:, 2:] - a[:, 2:] - measured[:, 2:] + torch.pi, 2 * torch.pi) - torch.pi
    return torch.cat([shift, turn], 1)


def _unrotate(q, vector):
    twice = 2 * cross(vector, q[:, :3])
    return vector + q[:, 3:] * twice + cross(twice, q[:, :3])


def _between(p, q):
    """p⁻¹q, for unit quaternions (x, y, z, w)."""
    vector = p[:, 3:] * q[:, :3] - q[:, 3:] * p[:, :3] - cross(p[:, :3], q[:, :3])
    return torch.cat([vector, (p * q).sum(1, keepdim=True)], 1)


def space_error(a, b, measured):
    p, q = normalize(a[:, 3:]), normalize(b[:, 3:])
    shift = _unrotate(measured[:, 3:], _unrotate(p, b[:, :3] - a[:, :3]) - measured[:, :3])
    turn = _between(measured[:, 3:], _between(p, q))
    return torch.cat([shift, turn[:, :3] * turn[:, 3:].sign()], 1)


class PoseGraph(NamedTuple):
    poses: torch.Tensor
    first: torch.Tensor
    second: torch.Tensor
    measured: torch.Tensor
    roots: torch.Tensor
    """U, where UᵀU is the information matrix."""

    def problem(self):
        """The first pose is fixed."""
        free, error = self.poses[1:].clone().requires_grad_(), plane_error if self.poses.shape[1] == 3 else space_error

        def closure():
            poses = torch.cat([self.poses[:1], free])
            return (self.roots @ error(poses[self.first], poses[self.second], self.measured)[:, :, None])[:, :, 0]

        return [free], closure


def load(name):
    with gzip.open(data.path(f"sparse/{name}.{'txt' if name == 'ladybug' else 'g2o'}.gz"), "rt") as file:
        text = file.read()
    if name == "ladybug":
        numbers = torch.tensor(np.array(text.split(), float))
        cameras, points, count = numbers[:3].long().tolist()
        seen, cameras, points = numbers[3:].split([4 * count, 9 * cameras, 3 * points])
        seen = seen.view(-1, 4)
        return Scene(cameras.view(-1, 9), points.view(-1, 3), seen[:, 0].long(), seen[:, 1].long(), seen[:, 2:].clone())
    lines = [line.split() for line in text.splitlines()]
    poses, edges = (
        torch.tensor(np.array([line[1:] for line in lines if line and line[0].startswith(tag)], float))
        for tag in ("VERTEX", "EDGE")
    )
    poses, (size, freedom) = poses[:, 1:].clone(), (3, 3) if poses.shape[1] == 4 else (7, 6)
    measured, information = edges[:, 2 : 2 + size].clone(), edges.new_zeros(len(edges), freedom, freedom)
    rows, columns = torch.triu_indices(freedom, freedom)
    information[:, rows, columns] = information[:, columns, rows] = edges[:, 2 + size :]
    for each in (poses, measured) if size == 7 else ():
        each[:, 3:] = normalize(each[:, 3:])
    roots = torch.linalg.cholesky(information).mT.contiguous()
    return PoseGraph(poses, edges[:, 0].long(), edges[:, 1].long(), measured, roots)


def street(cameras, points, views=4, noise=0.5, seed=0):
    """Cameras along a street, and points that are each seen by a few neighbours. The start is the truth, disturbed."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    truth = torch.cat([0.03 * normal(cameras, 3), 0.1 * normal(cameras, 3), 0 * normal(cameras, 3)], 1)
    places = torch.zeros(cameras, 3, dtype=torch.float64)
    places[:, 0] = torch.arange(cameras)
    truth[:, 3:6] -= (
        torch.linalg.matrix_exp(cross(torch.eye(3).to(places)[None], truth[:, None, :3])) @ places[..., None]
    )[..., 0]
    truth[:, 6] = 500
    window = min(cameras, 2 * views)
    nearest = torch.randint(cameras - window + 1, (points,), generator=generator).sort().values
    cloud = normal(points, 3).clamp(-2.5, 2.5) * 2 + places[nearest + window // 2] + torch.tensor([0, 0, -12.0])
    camera_index = (nearest[:, None] + normal(points, window).argsort(1)[:, :views]).ravel()
    point_index = torch.arange(points).repeat_interleave(views)
    observed = project(truth[camera_index], cloud[point_index]) + noise * normal(len(point_index), 2)
    truth[:, 3:6] += 0.05 * normal(cameras, 3)
    return Scene(truth, cloud + 0.1 * normal(points, 3), camera_index, point_index, observed)
