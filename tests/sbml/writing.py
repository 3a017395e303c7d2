"""Small SBML files, written from formulas in text."""

import libsbml


def _math(formula):
    found = libsbml.parseL3Formula(formula)
    assert found is not None, libsbml.getLastParseL3Error()
    return found


def _set(element, **attributes):
    for name, value in attributes.items():
        value = _math(value) if name == "math" else value
        assert getattr(element, f"set{name[0].upper()}{name[1:]}")(value) == 0, name
    return element


def write(path, species=(), parameters=(), reactions=(), *, size=1.0, level=(3, 2), **more):
    """Species are concentrations in the compartment `cell`, and a leading $ marks a boundary one.

    Reactions are (reactants, products, law) by id. `more` holds formulas by id under `functions`,
    `rules`, `rates` and `starts`; `events`, as dicts; and `edit`, a function of the libsbml model.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    for name, formula in more.get("functions", {}).items():
        _set(model.createFunctionDefinition(), id=name, math=formula)
    _set(model.createCompartment(), id="cell", size=size, constant=False)
    for name, value in dict(species).items():
        each = _set(model.createSpecies(), id=name.lstrip("$"), compartment="cell", constant=False)
        _set(each, initialConcentration=value, hasOnlySubstanceUnits=False)
        _set(each, boundaryCondition=name.startswith("$"))
    for name, value in dict(parameters).items():
        _set(model.createParameter(), id=name, value=value, constant=False)
    for name, formula in more.get("starts", {}).items():
        _set(model.createInitialAssignment(), symbol=name, math=formula)
    for name, formula in more.get("rules", {}).items():
        _set(model.createAssignmentRule(), variable=name, math=formula)
    for name, formula in more.get("rates", {}).items():
        _set(model.createRateRule(), variable=name, math=formula)
    for name, (reactants, products, formula) in dict(reactions).items():
        each = _set(model.createReaction(), id=name, reversible=True)
        for side, create in ((reactants, each.createReactant), (products, each.createProduct)):
            for own, count in side.items():
                _set(create(), species=own, stoichiometry=count).setConstant(True)
        _set(each.createKineticLaw(), math=formula)
    for index, event in enumerate(more.get("events", ())):
        each = _set(model.createEvent(), id=f"e{index}")
        each.setUseValuesFromTriggerTime(event.get("from_trigger", True))
        trigger = _set(each.createTrigger(), math=event["when"])
        trigger.setInitialValue(event.get("initial", True))
        trigger.setPersistent(event.get("persistent", True))
        for kind in {"delay", "priority"} & event.keys():
            _set(getattr(each, f"create{kind.title()}")(), math=event[kind])
        for name, formula in event["set"].items():
            _set(each.createEventAssignment(), variable=name, math=formula)
    more.get("edit", lambda model: None)(model)
    path.write_text(libsbml.writeSBMLToString(document))
    return path
