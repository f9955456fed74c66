"""How often the 95% intervals of `Fit` hold the truth, in made-up outbreaks with each noise."""

import warnings

import numpy as np
from scipy.integrate import solve_ivp

import awarejax as aj

# To the outbreak's very end. Cut short, it often fits a much slower recovery as well.
PEOPLE, DAYS = 1e5, np.arange(5.0, 151, 5)
TRUTH = {"beta": 0.35, "gamma": 0.15, "init_I": 20}
FREE = {"beta": (0.01, 10), "gamma": (0.01, 10), "init_I": (0.1, 1e4)}
NOISES = {
    "normal": lambda random, mean: random.normal(mean, 100),
    "lognormal": lambda random, mean: mean * random.lognormal(0, 0.2, mean.shape),
    "poisson": lambda random, mean: random.poisson(mean),
    "negative_binomial": lambda random, mean: random.negative_binomial(20, 20 / (20 + mean)),
}


def sir(t, y, p):
    infections = p.beta * y.S * y.I / p.N
    return {"S": -infections, "I": infections - p.gamma * y.I, "C": infections}


MODEL = aj.Model(sir, {"S": "N", "I": 5, "C": 0}, {"beta": 0.5, "gamma": 0.25, "N": PEOPLE})


def new_cases(beta, gamma, init_I):
    """In each interval between the `DAYS`, by SciPy."""

    def rates(t, y):
        infections = beta * y[0] * y[1] / PEOPLE
        return -infections, infections - gamma * y[1]

    solution = solve_ivp(rates, (0, DAYS[-1]), [PEOPLE, init_I], "DOP853", [0, *DAYS], rtol=1e-12)
    return -np.diff(solution.y[0])


def fit_of(counts, noise, **settings):
    settings = {"observe": {"cases": "C"}, "increments": ["cases"], "free": FREE} | settings
    return aj.Fit({"time": DAYS, "cases": counts}, noise=noise, **settings)


def coverage(noise, outbreaks, last_day=DAYS[-1], **settings):
    """For each parameter, the share of intervals that hold it. A failed fit is a miss."""
    random, mean, truth = np.random.default_rng(0), new_cases(**TRUTH), [*TRUTH.values()]
    held = []
    for _ in range(outbreaks):
        counts = np.where(last_day >= DAYS, NOISES[noise](random, mean), np.nan)
        ds = aj.sweep(MODEL, fit_of(counts, noise, **settings), progress=False)
        held.append((ds.estimate_low.values <= truth) & (truth <= ds.estimate_high.values))
    return np.mean(held, axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # doubtful fits are counted too
    for last_day in (150, 90):
        for noise in NOISES:
            shares = zip(TRUTH, coverage(noise, 200, last_day), strict=True)
            found = ", ".join(f"{name} {share:.1%}" for name, share in shares)
            print(f"To day {last_day}, {noise}: {found}", flush=True)
