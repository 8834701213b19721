"""Write docs/api.md from the docstrings of the public names. `make docs` runs this."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dolfinx_acms
from dolfinx_acms import plot

PAGE = Path(__file__).resolve().parent.parent / "docs" / "api.md"
WIDTH = 96
COLUMNS = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Raises"}


def definition(thing: Any) -> Any:
    """Return the syntax tree of a class or function. Its types read alike on every DOLFINx."""
    tree = ast.parse(inspect.getsource(thing)).body[0]
    constants = vars(inspect.getmodule(thing))

    def value_of(default: Any) -> Any:
        return ast.Constant(constants[default.id]) if isinstance(default, ast.Name) else default

    for node in ast.walk(tree):
        if isinstance(node, ast.arguments):
            node.defaults = list(map(value_of, node.defaults))
            node.kw_defaults = list(map(value_of, node.kw_defaults))
    return tree


def signature(name: str, function: ast.FunctionDef) -> str:
    """Return a function's signature as a block of code, on one line if it fits."""
    arguments = function.args
    positional = [argument for argument in arguments.args if argument.arg != "self"]
    defaults = [*[None] * (len(positional) - len(arguments.defaults)), *arguments.defaults]
    parts = list(map(parameter, positional, defaults))
    if arguments.kwonlyargs:
        parts += ["*", *map(parameter, arguments.kwonlyargs, arguments.kw_defaults)]
    result = f" -> {ast.unparse(function.returns)}" if function.returns else ""
    result = "" if function.name == "__init__" else result
    text = f"{name}({', '.join(parts)}){result}"
    if len(text) > WIDTH:
        text = f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){result}"
    return "```text\n" + text.replace("'", '"') + "\n```"


def parameter(argument: ast.arg, default: ast.expr | None) -> str:
    return ast.unparse(argument) + (f" = {ast.unparse(default)}" if default else "")


def table(columns: tuple[str, str], rows: list[tuple[str, str]]) -> str:
    cells = [columns, ("---", "---"), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in row) + " |"
        for row in cells
    )


def prose(docstring: str | None) -> Iterator[str]:
    """Yield the paragraphs of a docstring, with its lists as tables and its examples as code."""
    if not docstring:
        raise ValueError("A public name has no docstring.")
    for paragraph in docstring.strip().split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        if title in COLUMNS:
            entries = re.findall(r"^(\w+): (.*(?:\n .*)*)", textwrap.dedent(body), re.MULTILINE)
            rows = [(f"`{name}`", meaning) for name, meaning in entries]
            yield table((COLUMNS[title], "When" if title == "Raises" else "Meaning"), rows)
        elif title == "Returns":
            yield "Returns: " + " ".join(body.split())
        elif title == "Example":
            yield "Example:"
            yield f"```pycon\n{textwrap.dedent(body)}\n```"
        elif paragraph.startswith(" ") or re.fullmatch(r"\w+", title):
            raise ValueError(f"This is no known section, or a blank line cut it off:\n{paragraph}")
        else:
            yield paragraph


def describe_function(level: str, name: str, function: ast.FunctionDef) -> Iterator[str]:
    yield f"{level} {name}"
    yield signature(name.rpartition(".")[2], function)
    yield from prose(ast.get_docstring(function))


def describe_class(kind: type) -> Iterator[str]:
    """Describe a class. Members of the package's private base classes count as its own."""
    tree = definition(kind)
    assert isinstance(tree, ast.ClassDef)
    private = [base for base in kind.__bases__ if base.__module__.startswith("dolfinx_acms.")]
    nodes = [node for each in (kind, *private) for node in definition(each).body]
    members = [node for node in nodes if isinstance(node, ast.FunctionDef)]
    bases = [] if private else tree.bases
    public = [member for member in members if not member.name.startswith("_")]
    properties = [m for m in public if any("property" in ast.unparse(d) for d in m.decorator_list)]
    yield f"## {tree.name}"
    yield from (signature(tree.name, member) for member in members if member.name == "__init__")
    summary, *details = prose(ast.get_docstring(tree))
    yield " ".join([summary, *(f"A subclass of `{ast.unparse(base)}`." for base in bases)])
    yield from details
    if properties:
        rows = [(f"`{m.name}`", " ".join(prose(ast.get_docstring(m)))) for m in properties]
        yield table(("Property", "Meaning"), rows)
    for method in public:
        if method not in properties:
            yield from describe_function("###", f"{tree.name}.{method.name}", method)


def paragraphs() -> Iterator[str]:
    yield "<!-- Written by `make docs`. Edit the docstrings, not this page. -->"
    yield "# API reference"
    yield from prose(dolfinx_acms.__doc__)
    for name in dolfinx_acms.__all__:
        tree = definition(getattr(dolfinx_acms, name))
        if isinstance(tree, ast.ClassDef):
            yield from describe_class(getattr(dolfinx_acms, name))
        else:
            yield from describe_function("##", name, tree)
    yield f"## {plot.__name__}"
    yield from prose(plot.__doc__)
    for name in plot.__all__:
        yield from describe_function("###", f"plot.{name}", definition(getattr(plot, name)))


def reference() -> str:
    """Return the text of the page."""
    return "\n\n".join(paragraphs()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
