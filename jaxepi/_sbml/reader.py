"""`read_sbml`, which assembles a model from the parts of a file."""

from collections.abc import Sequence

from jaxepi._base.errors import InputError, hint, unknown
from jaxepi._base.files import Place, as_path
from jaxepi._declaration import Model
from jaxepi._declaration.values import as_names
from jaxepi._sbml.document import open_document, time_unit, unsupported
from jaxepi._sbml.expressions import ONE, Expression, as_parameter
from jaxepi._sbml.reactions import flows
from jaxepi._sbml.symbols import Symbols
from jaxepi._sbml.variables import Variables


def read_sbml(path: Place, infected: Sequence[str] = (), infections: Sequence[str] = ()) -> Model:
    """Read a model from an SBML file of Level 2 or 3, such as one from BioModels.

    Species become compartments, which hold amounts; reactions become flows; and assignment rules
    become outputs. Each keeps its id as its name. It needs `pip install "jaxepi[sbml]"`.

    Args:
        path: The file.
        infected: The ids of the infected species. SBML does not mark them, and R0 needs them.
        infections: The ids of the reactions that are new infections.

    Raises:
        InputError: If the file is not valid SBML, or holds something that is not supported.
    """
    file = as_path(path)
    infected, infections = as_names(infected, "infected"), as_names(infections, "infections")
    try:
        try:
            document = open_document(file)
            return _model(Symbols(document.getModel()), infected, infections, file.stem)
        except RecursionError:
            raise unsupported("So long a chain of formulas that use each other") from None
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


def _model(
    symbols: Symbols, infected: Sequence[str], infections: Sequence[str], stem: str
) -> Model:
    variables = Variables(symbols)
    compartments = {name: own[0] for name, own in variables.compartments.items() if len(own) == 1}
    if not variables.compartments:
        raise InputError(
            "Nothing changes with time: the model has no reacting species or rate rule."
        )
    for name in infected:
        if name not in compartments:
            raise unknown("species that reactions change,", name, compartments, "infected")
    reactions = [each.getId() for each in symbols.reactions]
    for name in infections:
        if name not in reactions:
            raise InputError(
                f"Unknown reaction {name!r} in infections. {hint(name, reactions)} R0 needs new "
                "infections to be reactions: a rate rule does not say which of its terms they are."
            )
    initial = {
        own: as_parameter(value)
        for name in variables.compartments
        for own, value in variables.shares(name, symbols.initial(name)).items()
    }
    declared = dict(flows(variables, infected, infections))
    outputs = {name: variables.function(x) for name, x in _outputs(variables).items()}
    impulses = variables.impulses()
    for value in list(symbols.parameters.values()):
        symbols.in_file(value)  # This finds any that is defined by itself.
    titles = {name: each.getName() for name, each in symbols.elements.items()}
    titles |= {symbols.name(name): text for name, text in titles.items()}
    named = {*initial, *declared, *outputs, *symbols.parameters}
    return Model(
        list(initial),
        {name: as_parameter(x) for name, x in symbols.parameters.items()} | variables.parameters,
        initial,
        declared,
        infected=[compartments[name] for name in infected],
        outputs=outputs,
        impulses=impulses,
        time_unit=time_unit(symbols.model),
        name=symbols.model.getName() or symbols.model.getId() or stem,
        descriptions={n: text for n, text in titles.items() if n in named and text and text != n},
    )


def _outputs(variables: Variables) -> dict[str, Expression]:
    """Every species and varying quantity that is no compartment, and concentrations that differ."""
    symbols, found = variables.symbols, {}
    for name in dict.fromkeys([*symbols.species, *symbols.variables, *symbols.assigned]):
        own, volume = variables.compartments.get(name, []), symbols.volume(name)
        if own != [symbols.name(name)]:
            found[symbols.name(name)] = symbols.amount(name)
        unit = volume is ONE or (volume.is_constant and symbols.in_file(volume) == 1)
        if not unit and name not in symbols.concentrations:
            found[symbols.fresh(f"{name}_concentration")] = symbols.value(name)
    return found
