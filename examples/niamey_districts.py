"""Do Niamey's three districts share one rate of transmission? Fit them together, three ways."""

import fitpop as fp

study = fp.load_study("niamey-districts")
fits = {
    name: fp.fit(study.replace(params={"beta": fp.Param(0.12, 0, each=each)}, title=name))
    for name, each in {"shared": False, "separate": True, "pooled": "pooled"}.items()
}
print(fp.compare_models(fits), end="\n\n")
print(fits["pooled"], end="\n\n")
print(fp.profile(fits["pooled"], "sd(beta)"))

fp.plot.fit(fits["pooled"]).savefig("niamey-districts.png", dpi=80)
print("Wrote niamey-districts.png")
