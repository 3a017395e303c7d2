"""The list of papers, and the one call that reproduces any of them."""

import jax.numpy as jnp

from jaxepi._base.checks import whole
from jaxepi._base.errors import InputError, unknown
from jaxepi._reproduce import behaviour, regions, risk_groups, tuberculosis, two_sex
from jaxepi._reproduce.results import Progress, Reproduction

_MODULES = {
    "hiv-behaviour": behaviour,
    "hiv-two-sex": two_sex,
    "hiv-risk-groups": risk_groups,
    "tb-immigration": tuberculosis,
    "hiv-regions": regions,
}
PAPERS: dict[str, str] = {name: module.TITLE for name, module in _MODULES.items()}


def reproduce(paper: str, *, seed: int = 1, progress: Progress | None = None) -> Reproduction:
    """Recompute a paper's tables and figures, at the paper's size.

    Args:
        paper: A key of `PAPERS`; underscores may stand for its hyphens.
        seed: For the Monte Carlo experiments.
        progress: Called with the name of each stage as it begins.
    """
    name = str(paper).replace("_", "-")
    if name not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    if jnp.finfo(float).bits < 64:
        raise InputError("The papers' figures need float64. Unset JAX_ENABLE_X64.")
    seed = whole(seed, "seed", 0)
    tables, charts = _MODULES[name].recompute(seed, progress or (lambda stage: None))
    return Reproduction(name, PAPERS[name], seed, tables, charts)
