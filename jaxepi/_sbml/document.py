"""Opening an SBML file, and refusing what jaxepi cannot honour."""

from pathlib import Path
from typing import Any
from xml.parsers import expat

from jaxepi._base.errors import InputError

_DEEPEST = 300  # libsbml recurses over the elements, and would overflow its stack.
# These change nothing in a simulation, or are a part of Level 3 Version 2 itself.
_HARMLESS = {"layout", "render", "groups", "l3v2extendedmath"}
_ABOUT_NOTES = {*range(10401, 10405), *range(10801, 10806)}  # rules for notes and annotations
_SECONDS = {"hour": 3600, "day": 86_400, "week": 604_800, "month": 2_629_800, "year": 31_557_600}


def unsupported(what: str, remedy: str = "") -> InputError:
    """The error for valid SBML that has no counterpart in a model."""
    return InputError(f"{what} is not supported. {remedy}".strip())


def library() -> Any:
    """The libsbml module, which is an optional dependency."""
    try:
        import libsbml
    except ImportError:
        raise ImportError("read_sbml needs libsbml: pip install 'jaxepi[sbml]'.") from None
    return libsbml


def open_document(path: Path) -> Any:
    """The libsbml document, which holds a model whose every part can be read."""
    document = library().readSBMLFromString(_text(path))
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _ABOUT_NOTES:
            message = " ".join(error.getMessage().split())
            raise InputError(f"Line {error.getLine()} is not valid SBML: {message:.400}")
    if document.getModel() is None:
        raise InputError("There is no <model>.")
    if document.getLevel() < 2:
        raise unsupported("SBML Level 1", "Convert the file to Level 2 or 3.")
    plugins = map(document.getPlugin, range(document.getNumPlugins()))
    for name in {each.getPackageName() for each in plugins} - _HARMLESS:
        remedy = "Flatten the model first." if name == "comp" else ""
        raise unsupported(f"The SBML package {name!r}", remedy)
    _refuse_constructs(document.getModel())
    return document


def _text(path: Path) -> str:
    """The file's XML, once it is known to name no other file and to be of a sane depth."""
    parser, depth = expat.ParserCreate(), 0

    def doctype(*_: Any) -> None:
        raise InputError("SBML has no <!DOCTYPE>, and its entities are never read. Remove it.")

    def step(change: int) -> None:
        nonlocal depth
        if (depth := depth + change) > _DEEPEST:
            raise unsupported(f"Nesting elements more than {_DEEPEST} deep")

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = lambda *_: step(1)
    parser.EndElementHandler = lambda *_: step(-1)
    try:
        text = path.read_bytes().decode("utf-8-sig")
        parser.Parse(text, True)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError("SBML must be text in UTF-8. Unpack the file if it is zipped.") from None
    except expat.ExpatError as error:
        raise InputError(f"The file is not XML: {error}.") from None
    return text


def _refuse_constructs(model: Any) -> None:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("An algebraic rule", "Solve it, and write it as an assignment rule.")
    if any(each.isSetMath() for each in model.getListOfConstraints()):
        raise unsupported("A constraint", "Remove it, and check the results yourself.")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"The fast reaction {reaction.getId()!r}", "Give it a finite rate.")
    for species in model.getListOfSpecies():
        if species.isSetSpatialSizeUnits():
            raise unsupported(f"The spatialSizeUnits of {species.getId()!r}")


def time_unit(model: Any) -> str | None:
    """The model's unit of time, if it is one that a calendar knows."""
    definition = model.getUnitDefinition(model.getTimeUnits() if model.getLevel() > 2 else "time")
    if definition is None or definition.getNumUnits() != 1:
        return None
    unit = definition.getUnit(0)
    if not unit.isSecond() or unit.getExponentAsDouble() != 1 or abs(unit.getScale()) > 30:
        return None
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    return next((name for name, s in _SECONDS.items() if abs(seconds / s - 1) < 1e-3), None)
