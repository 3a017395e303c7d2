import pytest

from tests.ensembles import jobs


@pytest.fixture(scope="session")
def model():
    return jobs.reed_frost()


@pytest.fixture(scope="session")
def simulated(model):
    """The paths that every ensemble of `jobs.run` must be made of."""
    import numpy as np

    import jaxepi as je

    out = je.simulate(model, jobs.TIMES, je.ChainBinomial(), runs=jobs.MANY, seed=3)
    return {name: np.asarray(out[name]) for name in out}
