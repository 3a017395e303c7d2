"""Names for the kinds of value that recur in signatures."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from jaxtyping import ArrayLike, PRNGKeyArray

# Numbers or dates, in a list, an array or a pandas index. pandas is not imported to say so.
Times: TypeAlias = Any
# One number or date.
Time: TypeAlias = Any
# Values by the name of a parameter or compartment: numbers, labelled arrays or schedules.
Params: TypeAlias = Mapping[str, Any]
Seed: TypeAlias = int | ArrayLike | PRNGKeyArray
# Nested containers of arrays, as `jax.tree` walks them.
PyTree: TypeAlias = Any
