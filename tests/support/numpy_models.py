"""Random NumPy models of (t, a, b, c), as source code that a failing test can show."""

import numpy as np

T = np.linspace(0.1, 3, 12)
START = np.ones(3)

SCALARS = ["a", "b", "c", "(a - 1)", "(b - 1) * c", "np.maximum(a - 1.3, 0) ** 2", "np.where(c > 1.2, c - 1.2, 0) ** 2"]
"""The last four vanish at the start, the last two with their slopes."""

PURE = [
    "{new} = np.sin({x} * {s})",
    "{new} = {x} * {s} + {y}",
    "{new} = np.where(t > 1.4, {x}, {s}) + (t < 2) * {y}",
    "{new} = np.cumsum({x})[::-1] / len(t)",
    "{new} = {x}[REPEATS] * {s}",
    "{new} = np.take({x} * a, t > 1)",
    "{new} = ({x} * {s}).reshape(3, 2, 2)[:, 0, [1, 0]].ravel()[REPEATS % 6]",
    "{new} = ({x} * {s}).reshape(3, 2, 2)[0, :, [1, 0]].ravel()[REPEATS % 4]",
    "{new} = np.interp(t, [0, 1, 1, T[-1], T[-1]], [0, 1, {s}, 2, {s}])",
    "{new} = np.full_like(t > 1, {s} * 0) + {x}",
    "{new} = np.full_like((t > 1).astype(int), {s} * 0.1) + {x}",
    "{new} = np.convolve({x} * {s}, [0.2, 0.5], 'same')",
    "{new} = np.sum({x}[:, None] * {s} * np.ones(2), axis=1, where=np.array([True, False]))",
]
COMPLEX = [
    "{new} = np.sqrt((t - 1.5 + 0j) ** 2 - 3 - {s} ** 2).imag",
    "{new} = np.sqrt(-({x} ** 2 + 1 + {s} ** 2 + 0j)).imag",
    "{new} = np.log((-1 - t * {s} ** 2 + 0j) ** -1).imag * {s}",
    "{new} = np.angle(np.conj(-t - {s} ** 2 + 0j) - 1) * {s}",
    "{new} = ((1 - (t / 9 - 2 + 0j) ** 4 * (1 + {s} ** 2)) ** 0.5).imag",
    "{new} = abs(1 / (1 + 1j * t * {s})) + {x}",
    "z = {x} * (1 + 0j) * a; z.imag = {s}; {new} = abs(z + 9)",
]
WRITES = [
    "{x} += {s} * t",
    "{x} *= 1 + 0.1 * {s}",
    "{new} = np.zeros(12); {new} += {s} * t",
    "{new} = alias = np.zeros(12); alias += {s} * t",
    "{new} = np.zeros(12); head = {new}[:5]; head += {s}",
    "{new} = np.ones(12); {new}[2:7] *= {s}",
    "{new} = T.copy(); np.multiply({new}, {s}, out={new})",
    "{new} = T.copy(); np.add({new}, {s}, {new})",
    "{new} = np.zeros(12); np.add(t, {s}, out={new}, where=T > 1)",
    "{new} = scaled({s})",
    "{new} = {x} * a; np.multiply(t, {s}, out={new})",
    "{new} = {x} * a; view = {new}.reshape(3, 4).T; view[0] += {s}",
    "{new} = {x} * b; same = {new}.conj(); same += {s}",
    "{new} = {x} * b; same = np.real(val={new}); same += {s}",
    "{new} = {x} * b; {new}[3:] = {s}",
    "{new} = {x} * c; {new}[REPEATS] = {s} * t",
    "{new} = {x} * c; {new}[REPEATS] += {s} * t",
    "{new} = {x} * c; {new}[T > 2] = {s}",
    "{new} = {x} * c; np.add.at({new}, REPEATS, {s})",
    "{new} = {x} * a\n    for k, entry in enumerate({new}): {new}[min(k + 1, 11)] += 0.1 * {s} * entry",
    "level = other = np.where(a > 0, a, 0); other += {s}; {new} = level * t",
    "np.multiply(t, {s}, out=BUFFER); {new} = BUFFER + 1",
    "BUFFER[:] = 0; BUFFER += {s} * t; {new} = BUFFER + 1",
]
STATEMENTS = PURE + COMPLEX + WRITES

_HEAD = """
def scaled(factor):
    out = T.copy()
    np.multiply(out, 1 + factor, out=out)
    return out / 2

def model(t, a, b, c):
    global BUFFER
    v0, v1 = np.cos(t * b), np.cos(T)
"""


def source_of(statements, random):
    lines, names = [], ["v0", "v1"]
    for statement in statements:
        x, y = random.choice(names, 2)
        scalar, new = f"({random.choice(SCALARS)})", f"v{len(names)}"
        lines.append(statement.format(x=x, y=y, s=scalar, new=new))
        names += [new] * ("{new}" in statement)
    lines.append(f"return a * np.exp(-b * t) + c * t + 0.2 * ({' + '.join(names)})")
    return _HEAD + "".join(f"    {line}\n" for line in lines)


def random_source(random):
    return source_of(random.choice(STATEMENTS, random.integers(1, 4)), random)


def model_of(source):
    scope = {"np": np, "T": T, "BUFFER": np.zeros(12), "REPEATS": np.array([0, 3, 3, 7, 1, 1, 1, 11, 5, 0, 9, 2])}
    exec(source, scope)
    return scope["model"]
