"""Fit influenza in a boarding school, find how well R0 is known, and write a report."""

import fitpop as fp

problem = fp.Problem(
    fp.models.sir(),
    fp.datasets.load("boarding_school"),
    time="day",
    t0=0,
    observe=[fp.Observe("in_bed", "I", label="pupils in bed")],
    params={"beta": fp.Param(1, 0), "gamma": fp.Param(0.5, 0), "N": 763},
    initial={"S": "N - 1", "I": 1, "R": 0},
    derived={"days_infectious": "1 / gamma"},
    title="Influenza in a boarding school, 1978",
    notes=["Pupils in bed are taken to be the infectious ones."],
)
fit = fp.fit(problem)
print(fit, end="\n\n")

profile = fp.profile(fit, "R0")
print(profile, end="\n\n")

print("Wrote", fp.report.write("boarding-school.html", fit, profiles=[profile]))
