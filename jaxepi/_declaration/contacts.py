"""Making a contact matrix consistent with a population."""

from typing import Any

import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._declaration.alignment import aligned
from jaxepi._declaration.by import By
from jaxepi._declaration.labels import is_labelled, labels_of
from jaxepi._declaration.reshaping import as_contacts
from jaxepi._declaration.values import as_floats
from jaxepi._numerics.tracing import is_traced


def reciprocal_contacts(contacts: Any, population: Any) -> Any:
    """A contact matrix in which group a has as many contacts with b, in all, as b has with a.

    Surveys seldom agree on the two totals. Both become their mean, so that entry (a, b) is
    (contacts[a, b] × population[a] + contacts[b, a] × population[b]) / (2 × population[a]).

    Args:
        contacts: The contacts of one person in each row's group with each column's group.
        population: The people in each group. Any labels are matched with the matrix's.

    Returns:
        The matrix, of the kind given, with its columns in the order of its rows.

    Example:
        >>> matrix = je.reciprocal_contacts([[8, 4], [1, 6]], [2000, 6000])
    """
    own, shape = labels_of(contacts), as_floats(contacts, "The contact matrix").shape
    rows = own[0].labels if isinstance(own, tuple) else None
    if (
        rows
        and isinstance(population, By)
        and not any(a.labels for a in population.dimensions or ())
    ):
        raise InputError(
            "The contact matrix has labels, and the population is in the order of an axis that may "
            "not be theirs. Give the population by label too."
        )
    if rows is None and isinstance(theirs := labels_of(population), tuple):
        rows = theirs[0].labels
    axis = next((each.axes[0] for each in (contacts, population) if isinstance(each, By)), "group")
    groups = {axis: rows or tuple(range(shape[0] if shape else 1))}
    matrix = as_contacts(contacts, axis, groups, "The contact matrix")
    people = aligned(population, groups, "The population", "compact")
    if people.shape != matrix.shape[:1]:
        raise InputError(f"The population has shape {people.shape}, for {len(matrix)} groups.")
    if not is_traced(people) and not (np.isfinite(people) & (people > 0)).all():
        raise InputError(f"Every group needs a positive population, not {people}.")
    totals = matrix * people[:, None]
    found = (totals + totals.T) / (2 * people[:, None])
    if not is_labelled(contacts):
        return found
    if hasattr(contacts, "iloc"):
        columns = contacts.index.rename(contacts.columns.name)
        return type(contacts)(found, index=contacts.index, columns=columns)
    first, second = contacts.dims
    labels = {first: contacts[first].values, second: contacts[first].values} if rows else None
    return type(contacts)(found, labels, contacts.dims, contacts.name)
