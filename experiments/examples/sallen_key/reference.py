"""The figures of filter.toml from the filter's transfer function, by quasi-Monte Carlo.

With u = (f / f₀)², the gain is K / √((1 − u)² + q u).
"""

import numpy as np
from scipy import stats


def figures(r1, r2, ra, rb, c1, c2):
    """The features, and the gain at 5 kHz, above which it only falls."""
    k = 1 + rb / ra
    omega = (r1 * r2 * c1 * c2) ** -0.5
    damping = omega * (c2 * (r1 + r2) + r1 * c1 * (1 - k)) / 2
    q = 4 * damping**2
    cutoff = 1 - q / 2 + np.sqrt((1 - q / 2) ** 2 - 1 + k**2 / 10**0.5)
    u = (2 * np.pi * 5000 / omega) ** 2
    return {
        "resonance": 20 * np.log10(k) - 10 * np.log10(q - q**2 / 4),
        "cutoff": omega * np.sqrt(cutoff) / (2 * np.pi),
        "overshoot": k * (1 + np.exp(-np.pi * damping / np.sqrt(1 - damping**2))),
        "stop": 20 * np.log10(k) - 10 * np.log10((1 - u) ** 2 + q * u),
    }


def reference(power=20):
    """The mean of each feature and the yield of each specification, from 2**power circuits."""
    shares = stats.qmc.Sobol(6, seed=0).random_base2(power).T
    resistors = stats.norm.ppf(shares[:4], 1, 0.05 / 3) * [[10e3], [10e3], [10e3], [15e3]]
    found = figures(*resistors, *(9e-9 + 2e-9 * shares[4:]))
    met = {
        "flat": found["resonance"] <= 18,
        "wide": found["cutoff"] >= 2250,
        "quiet": found.pop("stop") <= -10.5,
    }
    met["all"] = np.all(list(met.values()), 0)
    return {name: values.mean() for name, values in (found | met).items()}


if __name__ == "__main__":
    for name, value in reference().items():
        print(f"{name:10} {value:.7g}")
