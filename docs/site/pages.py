"""Add the README, CONTRIBUTING, the notebooks and a page for each public name to the site."""

import inspect
import pathlib
import re
from collections.abc import Iterator
from typing import Any

from mkdocs.structure.files import File

import jaxbertrand

ROOT = pathlib.Path(__file__).parents[2]


def public_names(module: Any = jaxbertrand, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_names(value, f"{name}.")
        else:
            yield prefix + name, value


def page_of(name: str, value: Any) -> str:
    """Classes have a folder of their own, since some differ from a function only in case."""
    return f"reference/{'classes' if inspect.isclass(value) else 'functions'}/{name}.md"


def on_files(files: Any, config: Any) -> Any:
    pages = {
        place: (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        for place, name in (("index.md", "README.md"), ("CONTRIBUTING.md", "CONTRIBUTING.md"))
    }
    for path in ROOT.glob("notebooks/*.ipynb"):
        pages[f"notebooks/{path.name}"] = path.read_text("utf-8")
    for name, value in public_names():
        target = f"{value.__module__}.{value.__name__}"
        pages[page_of(name, value)] = f"---\ntitle: {name}\n---\n\n::: {target}\n"
    for place, content in pages.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """In the list of names, link each one to its page."""
    if page.file.src_uri == "api.md":
        pages = {name: page_of(name, value) for name, value in public_names()}
        markdown = re.sub(
            r"`([\w.]+)`", lambda m: f"[{m[0]}]({pages[m[1]]})" if m[1] in pages else m[0], markdown
        )
    return markdown.replace("](../", "](")
