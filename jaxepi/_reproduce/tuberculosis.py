"""Pertsev and Leonenko on tuberculosis: R0, the bounding vectors, Table 1 and Figure 1."""

import numpy as np

from jaxepi._certificates import extinction_certificate
from jaxepi._engines.simulate import simulate
from jaxepi._engines.stochastic.chain_binomial import ChainBinomial
from jaxepi._numerics.types import Params
from jaxepi._reproduce.results import Chart, Curve, Findings, Panel, Progress, Row, Table
from jaxepi._reproduce.verdicts import Z95, claim, exact, sampled, unprinted
from jaxepi.models._tuberculosis import tb_immigration

TITLE = (
    'Pertsev and Leonenko, "Analysis of a stochastic model for the spread of tuberculosis with '
    'regard to reproduction and seasonal immigration of individuals"'
)

_RUNS, _YEARS = 30, np.arange(51)
_INDICATORS = {"well": "S + L", "undetected": "D + B", "detected": "D0 + B0"}
_PRINTED_YEARS = (16, 32, 48)
# By experiment, year and indicator: the estimate and half its 95% interval.
_TABLE_1 = np.array(
    [
        [594391, 46.06, 6075, 101.92, 4397.5, 20.58],
        [608113, 1211.28, 4439, 39.21, 3272, 23.52],
        [630237, 617.39, 3369, 19.61, 2389.49, 10.78],
        [615866, 884.34, 6496.31, 26.03, 4814.59, 31.71],
        [643848, 989.04, 5236.71, 32.86, 3854.29, 29.37],
        [673352, 1015.28, 4425.73, 26.94, 3242.37, 30.26],
        [658633, 2041.04, 7283.77, 50.72, 5498.91, 44.28],
        [712785, 2026.13, 6688.69, 54.03, 5026.41, 43.97],
        [757183, 1576.93, 6479.31, 50.08, 4866.43, 48.06],
        [803213, 2467.32, 10057.31, 54.31, 7949.13, 62.52],
        [945886, 3026.69, 12170.69, 74.94, 9551.47, 81.43],
        [1033610, 3566.93, 14248.81, 110.14, 11097.29, 91.01],
    ]
).reshape(4, 3, 3, 2)
_W_HAT = np.array([925000, 2630477, 62751, 5728, 15969, 10261])
_W_TILDE = ("925000", "688837", "16432", "1500", "4183", "2687")
_CEILINGS = {"well": 1_613_837, "undetected": 17_932, "detected": 6870}  # (3.2)
_ONLY_ILL = {"phi_S": 0, "phi_L": 0, "phi_D": 355, "phi_B": 100, "phi_D0": 0, "phi_B0": 0}


def _bounding_vectors() -> list[Table]:
    model = tb_immigration()
    least, proof = (extinction_certificate(model, margin=each) for each in (0, 5000))
    p, exists = model.at(0.0), proof.witness is not None
    # The left side of (2.26), at the printed vector.
    B, D0, B0 = _W_HAT[3:]
    needed = (1 - p.p_B0_D0) * p.rho_B0 * B0 + p.p_B_B0 * p.rho_B * B + p.p_D0_B0 * p.rho_D0 * D0
    tilde = 1500 * proof.quantities["w/w_4"]
    tilde[0] = proof.quantities["w*"][0] + 5000
    rows = [
        exact("R0, Delta_1 = 0", "0.834", least.quantities["R0"], 6),
        exact("R0, Delta_1 = 5000", "0.834", proof.quantities["R0"], 6),
        claim("A bounding vector exists", "yes", "yes" if exists else "no", exists),
        claim("The printed one meets (2.26)", f"at most {B0}", f"{needed:.1f}", needed <= B0),
        *(exact(f"w_{i + 1} for w_4 = 1500", _W_TILDE[i], tilde[i], 1) for i in (0, 1, 2, 4, 5)),
    ]
    other = extinction_certificate(model, {"theta_L": 0.00005}, margin=5000).quantities
    case = [unprinted("R0", other["R0"], 6)]
    case += [unprinted(f"w_{i}", each, 1) for i, each in enumerate(other["w_hat"], 1)]
    note = "With R0 above 1, the vector of Remark 2.1 can be worked out but bounds nothing."
    return [
        Table("R0 (2.30) and the bounding vectors", rows, note),
        Table("A case that has a bound: theta_L = 0.00005, Delta_1 = 5000", case),
    ]


def _sample(experiment: int, seed: int, params: Params | None = None) -> dict[str, np.ndarray]:
    model, names = tb_immigration(experiment), list(_INDICATORS)
    out = simulate(
        model, 365 * _YEARS, ChainBinomial(), params=params, runs=_RUNS, seed=seed, record=names
    )
    return {name: np.asarray(out[name]) for name in names}


def _ceilings(experiment: int, means: dict[str, np.ndarray]) -> list[Row]:
    rows = []
    for name, ceiling in _CEILINGS.items():
        what, peak = f"Experiment {experiment}, {_INDICATORS[name]}", means[name].max()
        if (experiment, name) == (4, "detected"):
            low = means[name][6:].min()
            rows.append(
                claim(f"{what} after year 5", f"over {ceiling}", f"{low:.0f}", low > ceiling)
            )
        else:
            rows.append(claim(what, f"at most {ceiling}", f"{peak:.0f}", peak <= ceiling))
    return rows


def _only_ill(seed: int) -> Table:
    means = {e: _sample(e, seed, _ONLY_ILL)["detected"].mean(0) for e in (2, 3, 4)}
    rows = [
        claim(f"m_v = {gap}, every year", f"at most {most}", f"{peak:.0f}", peak <= most)
        for gap, most, peak in ((90, 4725, means[2].max()), (30, 6075, means[3].max()))
    ]
    for year, least in ((25, 10_000), (48, 14_500)):
        mean = means[4][year]
        rows.append(claim(f"m_v = 10, year {year}", f"over {least}", f"{mean:.0f}", mean > least))
    return Table("D0 + B0 when only the undetected ill immigrate (phi_D = 355, phi_B = 100)", rows)


def recompute(seed: int, progress: Progress) -> Findings:
    """The paper's four experiments and its three variants, of 30 runs over 18,250 days."""
    progress("R0 and the bounding vectors")
    tables = _bounding_vectors()
    curves: dict[str, list[Curve]] = {name: [] for name in _INDICATORS}
    estimates, fields, claims = [], [], []
    for experiment, printed in enumerate(_TABLE_1, 1):
        progress(f"Experiment {experiment}: {_RUNS} runs of {365 * _YEARS[-1]:,} days")
        paths = _sample(experiment, seed)
        field = simulate(tb_immigration(experiment), 365 * _YEARS)
        for j, (name, symbol) in enumerate(_INDICATORS.items()):
            mean, error = paths[name].mean(0), paths[name].std(0, ddof=1) / np.sqrt(_RUNS)
            for year, (value, half) in zip(_PRINTED_YEARS, printed[:, j], strict=True):
                what = f"Experiment {experiment}, {symbol}, year {year}"
                estimates.append(sampled(what, value, half / Z95, mean[year], error[year], 1))
                fields.append(unprinted(what, field[name][year], 1))
            curves[name] += [
                Curve(_YEARS, mean, None if j else f"Experiment {experiment}", experiment - 1),
                Curve(_PRINTED_YEARS, printed[:, j, 0], None, experiment - 1, "dots"),
            ]
        claims += _ceilings(experiment, {name: each.mean(0) for name, each in paths.items()})
    progress("Immigration of the undetected ill")
    tables += [
        Table("Table 1", estimates, f"Both are means of {_RUNS} runs, with 95% intervals."),
        Table("Mean field at the times of Table 1", fields),
        Table("The ceilings (3.2)", claims, "The highest yearly mean, or the lowest for 'over'."),
        _only_ill(seed),
    ]
    curves["detected"].append(Curve([0, 50], [_CEILINGS["detected"]] * 2, "(3.2)", 6, "dashed"))
    panels = [Panel(symbol, "Years", "People", curves[n]) for n, symbol in _INDICATORS.items()]
    title = f"Figure 1: means of {_RUNS} runs (lines), and the printed Table 1 (dots)"
    return tables, [Chart("figure-1", title, panels)]
