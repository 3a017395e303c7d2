"""From a study file's bytes to its checked sections, or to a sentence about what is wrong."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from jaxepi._base.errors import InputError, hint
from jaxepi._studies.schema import FORMAT, Document
from jaxepi._tables.decoding import MIB, decode_as, read_bytes, unicode_encoding

MOST_BYTES = 16 * MIB
_STRING_OR_COMMENT = r'"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#.*'
_ODD_SPACE = re.compile(f"({_STRING_OR_COMMENT})|[\u00a0\u2000-\u200b\u202f\u3000]")
_SYNTAX_ADVICE = (
    (r"[“”‘’]", 'Use straight quotation marks (").'),
    (r'"[^"]*\\', "In a path, write / in place of \\."),
    (r"=\s*(True|False)\b", "Write true and false in small letters."),
    (r"=\s*-?\d+,\d+\s*$", "Write numbers with a decimal point and no thousands commas."),
    (r"[=\[,]\s*-?\.\d", "Put a 0 before the decimal point."),
    (r"=\s*[\d.]+\s*[*/^+]", "A study holds no arithmetic: write the result."),
    (r"\{[^}]*$", "A table in braces must be on one line; or write it as a [section.name]."),
    (r"=\s*[^\W\d]", "Put text in quotation marks."),
)
_EXPECTED = {
    "string_type": "text in quotation marks",
    "bool_type": "true or false",
    "list_type": "a list in square brackets",
    "dict_type": "a table, such as { name = 1 }",
    "model_type": "a table of keys and values",
}


def read_toml(path: Path) -> dict[str, Any]:
    """The content of a study file, however an editor saved it."""
    data = read_bytes(path, MOST_BYTES, "Keep data in tables, and name them in the study.")
    text = decode_as(path, data, unicode_encoding(data), "Save the file as UTF-8.")
    text = re.sub(r"\r\n?", "\n", text)
    text = _ODD_SPACE.sub(lambda found: found[1] or " ", text)
    text = re.sub(r"\A\s*?```\w*(?=\n)|\n```\s*\Z", "", text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(path, text, str(error)) from None
    except RecursionError:
        raise InputError(f"{path} has brackets nested too deeply.") from None


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message, re.DOTALL)
    if found is None:
        return InputError(f"{path} is not valid TOML: {message}.")
    line = text.split("\n")[int(found[2]) - 1].strip()
    advice = next((say for sign, say in _SYNTAX_ADVICE if re.search(sign, line)), "")
    if re.search("overwrite|twice|Duplicate|redefine", found[1]):
        advice = "A key or section appears twice."
    return InputError(
        f"{path}, line {found[2]}, is not valid TOML ({found[1]}): {line[:80]!r}. {advice}".strip()
    )


def checked(content: dict[str, Any], place: str) -> Document:
    """Parsed TOML as a `Document`."""
    version = content.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{place} is in format {version}, and this jaxepi reads format {FORMAT}. "
            "Upgrade jaxepi."
        )
    try:
        return Document.model_validate(content)
    except ValidationError as error:
        sentences = [_sentence(each) for each in error.errors()[:5]]
        raise InputError(f"{place}: " + "\n  ".join(sentences)) from None


def _sentence(error: Any) -> str:
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in error["loc"])
    key = "".join(steps).lstrip(".") or "the study"
    kind, given, details = error["type"], error["input"], error.get("ctx", {})
    if kind == "value_error":
        return f"{key} {details['error']}"
    if kind == "missing":
        return f"{key} is missing."
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", details["expected"])
        advice = hint(given, choices) if choices else f"It must be {details['expected']}."
        return f"{key} cannot be {given!r:.60}. {advice}"
    if kind in _EXPECTED:
        return f"{key} must be {_EXPECTED[kind]}, not {given!r:.60}."
    return f"{key}: {error['msg']}."
