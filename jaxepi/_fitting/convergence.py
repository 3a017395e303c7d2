"""R-hat and effective sample sizes, equal to ArviZ's, whose import takes as long as a small fit.

Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and localization".
"""

import numpy as np
from scipy.special import ndtri


def mixing(draws: np.ndarray) -> dict[str, float]:
    """Convergence statistics of one quantity's draws, shaped (chain, draw)."""
    halves = _split(draws)
    # R-hat needs two chains: the halves of one will do.
    parts = _split(halves) if len(draws) == 1 else halves
    folded = np.abs(parts - np.median(parts))
    tails = (halves <= end for end in np.quantile(draws, [0.05, 0.95]))
    return {
        "mcse_mean": float(draws.std(ddof=1) / np.sqrt(_effective_size(halves))),
        "ess_bulk": _effective_size(_normal_scores(halves)),
        "ess_tail": min(_effective_size(below.astype(float)) for below in tails),
        "r_hat": max(_r_hat(_normal_scores(each)) for each in (parts, folded)),
    }


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank. Ties share their mean rank."""
    _, places, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - (counts - 1) / 2)[places].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _r_hat(draws: np.ndarray) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = draws.mean(1).var(ddof=1) / draws.var(1, ddof=1).mean()
    return float(np.sqrt(ratio + 1 - 1 / draws.shape[1]))


def _effective_size(draws: np.ndarray) -> float:
    """From the autocorrelations, summed as far as Geyer's initial monotone sequence goes."""
    if np.ptp(draws) == 0:
        return float(draws.size)
    length, means = draws.shape[1], draws.mean(1)
    power = np.abs(np.fft.rfft(draws - means[:, None], 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(0))[:length] / length
    within, variance = covariances[0] * length / (length - 1), covariances[0] + means.var(ddof=1)
    correlations = np.append(1, 1 - (within - covariances[1:]) / variance)
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(1)
    end = np.append(pairs[:-1] <= 0, True).argmax()
    last = correlations[2 * end] if pairs[end] >= 0 else max(correlations[2 * end], 0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
