"""MkDocs hooks that add the reference, the notebooks and any linked file from outside docs/.

The pages link to one another as files of the repository, so that they can be read there too.
"""

import base64
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
# Each page of the reference, with the folders of the package whose public names it holds.
TOPICS = {
    "Models": ("_declaration", "_sbml"),
    "Simulation": ("_engines", "_ensembles"),
    "Analysis": ("_analysis", "_certificates"),
    "Data": ("_tables",),
    "Observations, priors and methods": ("_calibration",),
    "Fits and forecasts": ("_fitting",),
    "Sensitivity and interventions": ("_sensitivity", "_optimisation"),
    "Built-in models": ("models",),
    "Errors": ("_base",),
}
_LINK_OR_CODE = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?!\w+:)([^)#]+)", re.DOTALL | re.MULTILINE)
_IMAGES = (".png", ".svg", ".jpg")
_sources: dict[str, str] = {}  # The place in the repository of each page from outside docs/.


def _uri(path: str) -> str:
    """The place in the site of a file of the repository."""
    if path.startswith("docs/") and path.endswith((".md", *_IMAGES)):
        return path.removeprefix("docs/")
    if path == "README.md":
        return "index.md"
    return path if path.endswith((".md", *_IMAGES)) else f"{path.removesuffix('.ipynb')}.md"


def _target(source: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _reference() -> dict[str, list[str]]:
    """The public names by topic."""
    stub = (ROOT / "jaxepi/__init__.pyi").read_text()
    names = re.findall(r"^from \.(_\w+)\S* import (\w+)", stub, re.MULTILINE)
    stub = (ROOT / "jaxepi/models/__init__.pyi").read_text()
    names += [("models", f"models.{name}") for name in re.findall(r" as (\w+)", stub)]
    topic = {folder: title for title, folders in TOPICS.items() for folder in folders}
    found: dict[str, list[str]] = {title: [] for title in TOPICS}
    for folder, name in sorted(names, key=lambda each: each[1].lower()):
        found[topic[folder]].append(name)
    return found


def _reference_uri(title: str) -> str:
    return f"reference/{re.sub(r'[^a-z]+', '-', title.lower())}.md"


def _entry(name: str, interface: str) -> str:
    """A name for mkdocstrings, with the members that the interface promises."""
    members = re.findall(rf"^{re.escape(name)}\.(\w+)", interface, re.MULTILINE)
    made_by_users = re.search(rf"^{re.escape(name)}\(", interface, re.MULTILINE)
    options = {"members": members or False, "inherited_members": members}
    options["merge_init_into_class"] = bool(made_by_users)
    return f"::: jaxepi.{name}\n    options: {json.dumps(options)}"


def _notebook(path: str, images: dict[str, bytes]) -> Iterator[str]:
    """The cells with their stored outputs. The tests run the notebooks, and the site does not."""
    for cell in json.loads((ROOT / path).read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                uri = f"{path.removesuffix('.ipynb')}-{len(images)}.png"
                images[uri] = base64.b64decode("".join(data["image/png"]))
                yield f'<img src="{posixpath.basename(uri)}" alt="The figure that this code draws">'
            elif output.get("name") != "stderr":
                yield f"```{{ .text .output }}\n{''.join(data['text/plain']).rstrip()}\n```"
    yield f"This tutorial is the notebook `{path}`."


def _content(path: str, images: dict[str, bytes]) -> str | bytes:
    file = ROOT / path
    if file.suffix in _IMAGES:
        return file.read_bytes()
    if file.suffix == ".ipynb":
        return "\n\n".join(_notebook(path, images))
    text = file.read_text("utf-8")
    return text if file.suffix == ".md" else f"# {path}\n\n````{file.suffix[1:]}\n{text}````"


def on_config(config: Any) -> None:
    (section,) = (each["Reference"] for each in config.nav if "Reference" in each)
    pages = ["reference.md", *({title: _reference_uri(title)} for title in TOPICS)]
    section[section.index("reference.md")] = {"Python": pages}


def on_files(files: Files, config: Any) -> Files:
    interface, images = (ROOT / "tests/interface.txt").read_text(), dict[str, bytes]()
    pending = [
        (f"docs/{each.src_uri}", each.content_string) for each in files.documentation_pages()
    ]
    while pending:
        source, text = pending.pop()
        for link in filter(None, _LINK_OR_CODE.findall(text)):
            path = _target(source, link)
            if (ROOT / path).is_file() and _uri(path) not in files.src_uris:
                _sources[_uri(path)], content = path, _content(path, images)
                files.append(File.generated(config, _uri(path), content=content))
                pending += [(path, content)] if isinstance(content, str) else []
    for uri, content in images.items():
        files.append(File.generated(config, uri, content=content))
    for title, names in _reference().items():
        text = "\n\n".join([f"# {title}", *(_entry(name, interface) for name in names)])
        files.append(File.generated(config, _reference_uri(title), content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    uri = page.file.src_uri

    def moved(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        target = _uri(_target(_sources.get(uri, f"docs/{uri}"), found[1]))
        return f"]({posixpath.relpath(target, posixpath.dirname(uri))}"

    markdown = _LINK_OR_CODE.sub(moved, markdown)
    for title, names in _reference().items() if uri == "reference.md" else ():
        links = ", ".join(f"[`{name}`][jaxepi.{name}]" for name in names)
        markdown += f"\n\n## {title}\n\n{links}"
    return markdown
