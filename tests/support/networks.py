"""Closures of many kinds, and their Jacobians by the plainest method."""

import itertools

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint


def mlp(*sizes, activation=nn.Tanh):
    layers = [module for a, b in itertools.pairwise(sizes) for module in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def regression(*sizes, count=40, dtype=torch.float64, device="cpu", seed=0):
    """A tanh network with smooth data for it: (model, x, y)."""
    torch.manual_seed(seed)
    model = mlp(*sizes).to(device, dtype)
    x = (2 * torch.rand(count, sizes[0], dtype=dtype) - 1).to(device)
    y = torch.sin(2 * x.sum(1, keepdim=True) + torch.arange(sizes[-1], dtype=dtype, device=device))
    return model, x, y


def vector(parameters):
    return torch.cat([parameter.detach().reshape(-1) for parameter in parameters])


def flat_residuals(output):
    if isinstance(output, torch.Tensor):
        return (torch.view_as_real(output) if output.is_complex() else output).reshape(-1)
    return torch.cat([flat_residuals(part) for part in (output.values() if isinstance(output, dict) else output)])


def plain_jacobian(closure, parameters):
    """One backward pass per residual."""
    rows = []
    for residual in flat_residuals(closure()):
        gradients = torch.autograd.grad(residual, parameters, retain_graph=True, materialize_grads=True)
        rows.append(vector(gradient.to_dense() for gradient in gradients))
    return torch.stack(rows)


def derivative(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


# Each case returns (module, closure). They are built with float64 as the default dtype.
LAYERED, GENERAL = {}, {}


def case(registry):
    return lambda build: registry.setdefault(build.__name__, build)


def _applied(model, *shape):
    x = torch.randn(shape)
    return model, lambda: model(x) - 0.3


@case(LAYERED)
def one_output():
    return _applied(mlp(2, 5, 4, 1), 70, 2)


@case(LAYERED)
def large_layers():
    return _applied(mlp(12, 13, 14, 1), 30, 12)


@case(LAYERED)
def three_outputs():
    return _applied(mlp(2, 5, 3), 24, 2)


@case(LAYERED)
def flattened_outputs():
    model, closure = three_outputs()
    return model, lambda: closure().flatten()


@case(LAYERED)
def concatenated_outputs():
    model, closure = three_outputs()
    return model, lambda: torch.cat(closure().unbind(1))


@case(LAYERED)
def terms_sharing_samples():
    model, closure = _applied(mlp(2, 5, 2), 24, 2)
    return model, lambda: dict(zip("uv", closure().unbind(1), strict=True))


@case(LAYERED)
def complex_outputs():
    model, closure = _applied(mlp(2, 5, 2), 24, 2)
    return model, lambda: torch.view_as_complex(closure()) * (1 + 2j)


@case(LAYERED)
def shuffled_and_selected():
    model, closure = _applied(mlp(2, 5, 1), 40, 2)
    order = torch.randperm(40)[:25]
    return model, lambda: closure()[order]


@case(LAYERED)
def relu_in_place():
    return _applied(mlp(2, 3, 3, 1, activation=lambda: nn.ReLU(inplace=True)), 40, 2)


@case(LAYERED)
def shared_weights():
    shared = nn.Linear(6, 6)
    return _applied(nn.Sequential(nn.Linear(2, 6), shared, nn.Tanh(), shared, nn.Tanh(), nn.Linear(6, 1)), 30, 2)


@case(LAYERED)
def tied_autoencoder():
    model, x = nn.Linear(4, 3), torch.randn(20, 4)
    return model, lambda: model(x).tanh() @ model.weight - x


@case(LAYERED)
def extra_dimensions():
    return _applied(mlp(2, 5, 2), 4, 3, 5, 2)


@case(LAYERED)
def pooled_sequence():
    model, x = mlp(9, 10, 1), torch.randn(3, 20, 9).transpose(0, 1)
    return model, lambda: model(x).mean(1) - 1


@case(LAYERED)
def hand_written_layers():
    p = nn.ParameterList([torch.randn(3, 10), torch.randn(10), torch.randn(4, 10), torch.randn(4), torch.randn(10)])
    x = torch.randn(30, 3)
    return p, lambda: (p[2] @ ((x @ p[0] - p[1]).tanh() * p[4]).T).T.sin() @ p[3]


@case(LAYERED)
def weights_cut_from_vectors():
    p, x = nn.ParameterList([torch.randn(12), torch.randn(2, 4), torch.randn(4)]), torch.randn(30, 3)
    return p, lambda: ((x @ p[0].view(4, 3).T).tanh() @ p[1].T.reshape(4, 2)).sin() @ p[2].view(2, 2).T.T


@case(LAYERED)
def complex_gains():
    p, basis = nn.ParameterList([torch.randn(9), torch.randn(9)]), torch.randn(20, 9, dtype=torch.complex128)
    return p, lambda: (p[0] * basis + p[1]).sin().sum(1)


@case(LAYERED)
def recurrent():
    model, x = nn.ModuleList([nn.RNNCell(2, 4), nn.Linear(4, 1)]), torch.randn(3, 20, 2)

    def closure():
        state = None
        for inputs in x:
            state = model[0](inputs, state)
        return model[1](state)

    return model, closure


@case(LAYERED)
def convolution_2d():
    layers = [nn.Conv2d(2, 4, 3, padding=1), nn.Tanh(), nn.MaxPool2d(2), nn.Conv2d(4, 3, (2, 1), stride=(1, 2))]
    return _applied(nn.Sequential(*layers, nn.Flatten(), nn.Linear(12, 2)), 10, 2, 6, 6)


@case(LAYERED)
def convolution_1d_grouped_dilated():
    layers = [nn.Conv1d(4, 6, 3, stride=2, dilation=2, groups=2, padding=2, padding_mode="circular"), nn.Flatten()]
    return _applied(nn.Sequential(*layers, nn.Tanh(), nn.Linear(36, 1)), 12, 4, 12)


@case(LAYERED)
def convolution_3d():
    return _applied(nn.Sequential(nn.Conv3d(1, 2, 2), nn.Tanh(), nn.Flatten(), nn.Linear(16, 1)), 12, 1, 3, 3, 3)


@case(LAYERED)
def transposed_convolution():
    layer = nn.ConvTranspose2d(4, 2, 3, stride=2, padding=1, output_padding=1, groups=2)
    return _applied(nn.Sequential(layer, nn.Tanh(), nn.Flatten(), nn.Linear(32, 1)), 12, 4, 2, 2)


@case(LAYERED)
def normalisations():
    norms = [nn.GroupNorm(2, 4), nn.BatchNorm1d(4).eval(), nn.LayerNorm(5)]
    for parameter in nn.ModuleList(norms).parameters():
        nn.init.normal_(parameter)
    norms[1].running_mean.normal_()
    return _applied(nn.Sequential(nn.Conv1d(2, 4, 1), *norms, nn.Flatten(), nn.Tanh(), nn.Linear(20, 1)), 12, 2, 5)


@case(LAYERED)
def embedding():
    model = nn.Sequential(nn.Embedding(7, 3), nn.Flatten(), nn.Tanh(), nn.Linear(12, 1))
    tokens = torch.randint(7, (20, 4))
    return model, lambda: model(tokens) - 1


@case(LAYERED)
def attention():
    model = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.0, batch_first=True)
    x = torch.randn(12, 3, 4)
    return model, lambda: model(x)[:, 0, :2] - 1


@case(LAYERED)
def unused_layer():
    model, x = nn.ModuleList([mlp(2, 4, 1), nn.Linear(3, 3)]), torch.randn(20, 2)
    return model, lambda: model[0](x)


@case(LAYERED)
def learned_inputs():
    model = mlp(2, 4, 1)
    model.codes = nn.Parameter(torch.randn(12, 2))
    return model, lambda: model(model.codes) - 1


@case(LAYERED)
def mean_constraint():
    model, closure = _applied(mlp(2, 5, 1), 60, 2)

    def both():
        residuals = closure()
        return {"data": residuals, "mean": residuals.mean()}

    return model, both


@case(LAYERED)
def physics_with_a_constant():
    model = mlp(2, 20, 20, 1)
    model.viscosity = nn.Parameter(torch.tensor(0.3))
    inside, edge = torch.rand(25, 2, requires_grad=True), torch.rand(9, 2)

    def closure():
        u = model(inside)
        slope = derivative(u, inside)
        bend = derivative(slope[:, 0], inside)[:, 0]
        return {"pde": slope[:, 1] + u[:, 0] * slope[:, 0] - model.viscosity * bend, "boundary": model(edge) - 1}

    return model, closure


@case(LAYERED)
def only_large_weights():
    return _applied(nn.Sequential(nn.Linear(12, 13, bias=False), nn.Tanh(), nn.Linear(13, 12, bias=False)), 3, 12)


@case(LAYERED)
def physics_by_torch_func():
    model, x = mlp(2, 6, 1), torch.rand(20, 2)
    return model, lambda: torch.vmap(torch.func.grad(lambda point: model(point)[0]))(x).sum(1) + model(x)[:, 0]


@case(LAYERED)
def checkpointed():
    model, x = mlp(2, 5, 1), torch.randn(20, 2)
    return model, lambda: model[2](checkpoint(model[:2], x, use_reentrant=False))


@case(LAYERED)
def lstm():
    model, x = nn.ModuleList([nn.LSTM(2, 3), nn.Linear(3, 1)]), torch.randn(4, 12, 2)
    return model, lambda: model[1](model[0](x)[0][-1])


@case(GENERAL)
def physical_model():
    p, t = nn.ParameterList([torch.tensor(2.0), torch.tensor([0.5, 3.0])]), torch.linspace(0, 3, 30)
    return p, lambda: p[0] * torch.exp(-p[1][0] * t) * torch.cos(p[1][1] * t) - 0.1


@case(GENERAL)
def batch_norm_in_training():
    return _applied(nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)), 60, 2)


@case(GENERAL)
def cumulative_sum():
    model, closure = _applied(mlp(2, 4, 1), 60, 2)
    return model, lambda: closure().cumsum(0)


@case(GENERAL)
def faint_mixing():
    model, closure = _applied(mlp(2, 4, 1), 60, 2)

    def mixed():
        residuals = closure()
        return residuals - 1e-9 * residuals.mean()

    return model, mixed


@case(LAYERED)
def masked_weight():
    weight, mask, x = nn.ParameterList([torch.randn(3, 4)]), torch.rand(3, 4) > 0.3, torch.randn(20, 4)
    return weight, lambda: F.linear(x, weight[0] * mask).tanh()


def reparametrised(layer, kind):
    """The same layer, with a weight that is computed from its parameters."""
    if kind == "pruned":
        return prune.random_unstructured(prune.random_unstructured(layer, "weight", 0.3), "bias", 0.3)
    if kind in ("weight_norm", "spectral_norm", "orthogonal"):
        return getattr(parametrizations, kind)(layer).eval()
    return _ByHand(layer, kind)


class _ByHand(nn.Module):
    def __init__(self, layer, kind):
        super().__init__()
        self.layer, self.kind = layer, kind
        if kind == "lora":
            self.up = nn.Parameter(0.1 * torch.randn(layer.out_features, 2))
            self.down = nn.Parameter(0.1 * torch.randn(2, layer.in_features))

    def forward(self, x):
        weight, bias = self.layer.weight, self.layer.bias
        if self.kind == "einsum":
            return torch.einsum("bi,oi->bo", x, weight) + bias
        return F.linear(x, weight + self.up @ self.down if self.kind == "lora" else 0.7 * weight, bias)


WEIGHTS = "weight_norm", "spectral_norm", "orthogonal", "pruned", "scaled", "einsum", "lora"
for _kind in WEIGHTS:
    LAYERED[f"{_kind}_weight"] = lambda kind=_kind: _applied(
        nn.Sequential(nn.Linear(2, 4), nn.Tanh(), reparametrised(nn.Linear(4, 9), kind), nn.Tanh(), nn.Linear(9, 1)),
        50,
        2,
    )


@case(LAYERED)
def normalised_convolution():
    layer = reparametrised(nn.Conv1d(2, 3, 3), "weight_norm")
    return _applied(nn.Sequential(layer, nn.Tanh(), nn.Flatten(), nn.Linear(9, 1)), 20, 2, 5)


@case(LAYERED)
def expression_that_is_penalized_too():
    model, x = mlp(3, 4, 1), torch.randn(30, 3)

    def closure():
        weight = model[0].weight.tanh()
        return model[2](F.linear(x, weight, model[0].bias).sin()), 0.1 * weight.sum(1)

    return model, closure


@case(LAYERED)
def deep_o_net():
    model, u, y = nn.ModuleList([mlp(3, 5, 4), mlp(1, 5, 4)]), torch.randn(7, 3), torch.randn(11, 1)
    return model, lambda: model[0](u) @ model[1](y).T - 1


@case(LAYERED)
def samples_on_the_second_axis():
    model, x = mlp(2, 4, 2), torch.randn(9, 2)
    return model, lambda: torch.stack(list(itertools.accumulate(range(3), lambda y, _: y + model(y), initial=x))[1:])


def hook_on_a_weight():
    model, x = mlp(2, 5, 1), torch.randn(40, 2, dtype=torch.float64)
    model[0].weight.register_hook(lambda gradient: gradient * torch.tensor([1.0, 0.0], device=gradient.device))
    return model, lambda: model(x) - 1


def build(name, device="cpu"):
    """(parameters, closure) of a case, in float64."""
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device(device):
            model, closure = (LAYERED | GENERAL)[name]()
    finally:
        torch.set_default_dtype(torch.float32)
    return list(model.parameters()), closure
