import numpy as np


def assert_majorised(out, proof):
    """A certificate's bounds lie above an ensemble's means and its share of surviving runs."""
    runs, times = len(out.ok), out.times
    for name, bound in proof.bounds(times).items():
        # The second term is the error of a count too rare to have shown its spread.
        error = np.maximum(out.sd[name], np.sqrt(bound)) / np.sqrt(runs)
        assert (out.mean[name] <= bound + 4.5 * error).all()
    infected = sum(np.reshape(out[n], (runs, len(times), -1)).sum(2) for n in out.model.infected)
    bound = proof.survival(times)
    assert ((infected > 0).mean(0) <= bound + 4.5 * np.sqrt(bound / runs)).all()
