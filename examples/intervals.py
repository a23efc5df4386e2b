"""Influenza in a boarding school: intervals, a choice of model, and an intervention."""

import fitpop as fp

table = fp.datasets.load("boarding_school")


def fit_to_school(model, initial, **params):
    problem = fp.Problem(
        model,
        table,
        time="day",
        observe=[fp.Observe("in_bed", "I", label="boys in bed")],
        params={"beta": fp.Param(2, 0), "gamma": fp.Param(0.5, 0), "N": 763, **params},
        initial={"S": "N - 1", "I": 1, "R": 0, **initial},
        t0=0,
    )
    return fp.fit(problem)


fit = fit_to_school(fp.models.sir(), {})

profiles = [fp.profile(fit, name) for name in ("beta", "gamma", "R0")]
print(profiles[-1], end="\n\n")
fp.plot.profile(profiles).savefig("profiles.png")

refits = fp.bootstrap(fit, 400, seed=1)
print(refits, end="\n\n")

latent = fit_to_school(fp.models.seir(), {"E": 0}, sigma=fp.Param(2, 0))
print(fp.compare_models([fit, latent]), end="\n\n")

isolation = fp.forecast(refits, until=20, change={"beta": "0.4 * beta"}, at=4)
print(isolation)
fp.plot.forecast(isolation).savefig("forecast.png")
