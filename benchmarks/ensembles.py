"""1,024 Mickens trajectories of the Niamey model, against a Python loop and against Numba."""

import math

import numba
import numpy as np
import plain
from common import Result, one_core, race, show
from plain import MU, STEP, N

import fitpop as fp

MEMBERS = 1024
PHI = math.expm1(MU * STEP) / MU


@numba.njit(error_model="numpy", fastmath={"contract"})
def by_hand(beta, gamma):
    """All three states at each report, with the members on the inner loop."""
    members = len(beta)
    out = np.empty((31, 3, members))
    s, i, r = np.full(members, N - 11.0), np.full(members, 11.0), np.zeros(members)
    infection, recovery = PHI * beta / N, PHI * gamma
    staying, living = 1 / (1 + PHI * (gamma + MU)), 1 / (1 + PHI * MU)
    for report in range(31):
        for _ in range(70 if report else 0):
            for m in range(members):
                force = infection[m] * i[m]
                s[m] = (s[m] + PHI * MU * N) / (1 + PHI * MU + force)
                i[m] = (i[m] + force * s[m]) * staying[m]
                r[m] = (r[m] + recovery[m] * i[m]) * living
        for m in range(members):
            out[report, 0, m], out[report, 1, m], out[report, 2, m] = s[m], i[m], r[m]
    return out


def run():
    beta, gamma = np.linspace(0.85, 1, MEMBERS), np.linspace(0.8, 0.9, MEMBERS)
    model, params = fp.models.sir_demography(), {"beta": beta, "gamma": gamma, "mu": MU, "N": N}
    initial, times = {"S": N - 11, "I": 11, "R": 0}, 7.0 * np.arange(31)

    def ours():
        return fp.simulate(model, params, initial, times, fp.Mickens(STEP))["I"]

    peers = [
        ("a Python loop", lambda: list(map(plain.infected, beta, gamma)), 200),
        ("a Numba loop specialised by hand", lambda: by_hand(beta, gamma)[:, 1].T, 1 / 1.5),
    ]
    results = []
    with one_core():
        for name, peer, target in peers:
            np.testing.assert_allclose(ours(), peer(), rtol=1e-9)
            work = f"{MEMBERS:,} Mickens trajectories"
            results.append(Result(work, name, *race(ours, peer), target, "curves to 1e-9"))
    return results


if __name__ == "__main__":
    show(run())
