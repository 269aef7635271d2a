"""Write api.md from the docstrings: `python -m docs.make_api`."""

import ast
import functools
import inspect
import itertools
import re
import textwrap
from pathlib import Path
from types import ModuleType

import torchlm

_CONSTRUCTED = (torchlm.LevenbergMarquardt, torchlm.GaussNewton, torchlm.Newton, torchlm.SteepestDescent)


def call(name, function):
    """The name and its signature, without annotations or `self`."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature([p for p in parameters if p.name != 'self'])}"


@functools.cache
def definitions():
    """Each class of the package by name. A public one does not tell which file it is in."""
    trees = (ast.parse(file.read_text()) for file in Path(torchlm.__file__).parent.rglob("*.py"))
    return {node.name: node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)}


def fields(cls):
    """The public attributes that a class body declares, each with the string that follows it."""
    body = definitions()[cls.__name__].body
    for statement, following in itertools.pairwise([*body, None]):
        if isinstance(statement, ast.AnnAssign | ast.Assign):
            name = (statement.target if isinstance(statement, ast.AnnAssign) else statement.targets[0]).id
            if not name.startswith("_"):
                yield name, following.value.value if isinstance(following, ast.Expr) else ""


def members(cls):
    """The public methods and properties that this package gives a class.

    torch copies `step` into an optimizer's own class when the first one is made, so each name counts where it began.
    """
    found = {}
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items() if base.__module__.startswith("torchlm") else ():
            if not name.startswith("_") and hasattr(member, "__get__"):
                found.setdefault(name, member)
    return found.items()


def entries(name, value):
    """(dotted name, call or None, docstring, fields) for a public object and all that is public in it."""
    if isinstance(value, ModuleType):
        yield name, None, inspect.getdoc(value), []
        for inner in value.__all__:
            yield from entries(f"{name}.{inner}", getattr(value, inner))
    elif inspect.isclass(value):
        yield name, call(name, value) if value in _CONSTRUCTED else None, inspect.getdoc(value), list(fields(value))
        declared = dict(fields(value))
        for inner, member in members(value):
            if inner not in declared:
                signature = call(inner, member) if inspect.isfunction(member) else None
                yield f"{name}.{inner}", signature, inspect.getdoc(member), []
    else:
        yield name, call(name, value), inspect.getdoc(value) if inspect.isfunction(value) else None, []


def public():
    for name in torchlm.__all__:
        yield from entries(name, getattr(torchlm, name))


def markdown(docstring):
    """Sections become lists, and doctests code blocks."""
    blocks = []
    for block in docstring.split("\n\n"):
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif section := re.match(r"(Args|Returns|Raises):\n", block):
            items = re.sub(r"\n {8}", " ", block[section.end() :])
            items = re.sub(r"^ {4}([\w*, ]+): ", r"- `\1`: ", items, flags=re.M) if section[1] != "Returns" else items
            block = f"*{section[1]}*\n\n{textwrap.dedent(items)}"
        blocks.append(block)
    return "\n\n".join(blocks)


def reference():
    parts = ["# API reference", "Made from the docstrings by `python -m docs.make_api`. All else is private."]
    shared = tuple(f"{cls.__name__}." for cls in _CONSTRUCTED[1:])  # Their methods are those of the first.
    for name, signature, docstring, declared in public():
        if name.startswith(shared) or (name.startswith("models.") and not docstring):
            continue
        parts.append(f"{'#' * (2 + name.count('.'))} {name}")
        if signature:
            parts.append(f"```text\n{textwrap.fill(signature, 100, subsequent_indent='    ')}\n```")
        if docstring:
            parts.append(markdown(docstring))
        if declared:
            parts.append(
                "\n".join(f"- `{field}`{': ' * bool(text)}{' '.join(text.split())}" for field, text in declared)
            )
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference())
