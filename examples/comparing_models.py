"""From a prior check to a Bayes factor.

In a study of lack of sleep, eighteen people had their reaction time measured on ten days. Most slow down,
but do they do so at the same rate? Two multilevel models answer: one gives each person a slope of their
own. The program checks what the priors predict, fits both, and compares them in two ways. Leave-one-out
asks which predicts a new measurement better, and the Bayes factor which made these data more probable.

The data are from Belenky et al. (2003), as in lme4's `sleepstudy`, rounded to milliseconds. The program needs
`pip install pyro-ppl arviz`.
"""

import arviz as az
import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import bayes_svgd as bs

torch.manual_seed(0)
days = torch.arange(10.0)
times = torch.tensor(
    [
        [250.0, 259, 251, 321, 357, 415, 382, 290, 431, 466],
        [223, 205, 203, 205, 208, 216, 214, 218, 224, 237],
        [199, 194, 234, 233, 229, 220, 235, 256, 261, 248],
        [322, 300, 284, 285, 286, 298, 280, 318, 305, 354],
        [288, 285, 302, 320, 316, 293, 290, 335, 294, 372],
        [235, 243, 273, 310, 317, 310, 454, 347, 330, 254],
        [284, 290, 277, 300, 297, 338, 332, 349, 333, 362],
        [265, 276, 243, 255, 279, 284, 306, 332, 336, 377],
        [242, 274, 254, 271, 251, 255, 245, 235, 236, 237],
        [312, 314, 292, 346, 366, 392, 404, 417, 456, 459],
        [236, 230, 239, 255, 251, 270, 282, 308, 336, 352],
        [256, 243, 256, 256, 269, 330, 379, 363, 394, 389],
        [251, 300, 270, 281, 272, 305, 288, 267, 322, 348],
        [222, 298, 327, 347, 349, 353, 354, 360, 376, 389],
        [272, 268, 257, 278, 315, 317, 298, 348, 340, 367],
        [225, 235, 239, 240, 268, 344, 281, 348, 365, 372],
        [270, 272, 278, 282, 279, 285, 259, 305, 351, 369],
        [269, 273, 298, 311, 287, 330, 334, 343, 369, 364],
    ]
)


def model(slopes_vary):
    people = pyro.plate("people", len(times), dim=-2)

    def for_each_person(name, mean, spread):
        sd = pyro.sample(f"{name}_sd", dist.HalfNormal(spread))
        with people:
            return pyro.sample(f"{name}s", dist.Normal(mean, sd))

    start = for_each_person("start", pyro.sample("start", dist.Normal(250.0, 40.0)), 30.0)
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    if slopes_vary:
        slope = for_each_person("slope", slope, 5.0)
    noise = pyro.sample("noise", dist.HalfNormal(30.0))
    with people, pyro.plate("days", len(days), dim=-1):
        pyro.sample("times", dist.Normal(start + slope * days, noise), obs=times)


# The prior check comes before any fit. Reaction times should be a few hundred milliseconds.
simulated = pyro.infer.Predictive(pyro.poutine.uncondition(model), num_samples=200)(True)["times"]
print("90% of the times that the priors predict:", simulated.quantile(torch.tensor([0.05, 0.95])).round())

fits, groups, evidence = {}, {}, {}
for name, slopes_vary in {"one slope": False, "own slopes": True}.items():
    target = bs.from_pyro(model, slopes_vary)
    fits[name] = bs.sample(target, draws=400)
    groups[name] = fits[name].to_arviz(target)
    evidence[name] = bs.log_evidence(target, fits[name])
print(fits["own slopes"].summary().loc[["start", "start_sd", "slope", "slope_sd", "noise"]])

comparison = az.compare(groups)  # it warns of a few outlying times, whose terms are unsure
print(comparison)
log_factor = evidence["own slopes"].value - evidence["one slope"].value
error = (evidence["own slopes"].error ** 2 + evidence["one slope"].error ** 2) ** 0.5
print(f"log Bayes factor for own slopes: {log_factor:.2f} ± {error:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
left.plot(days, simulated[:, 0].T, color="C0", alpha=0.12)
left.plot(days, times.T, "k", lw=0.7)
left.set(xlabel="day", ylabel="reaction time, ms", title="the data, over what the priors predict")
slopes = fits["own slopes"].draws["slopes"].flatten(1)
slopes = slopes[:, slopes.mean(0).argsort()]
right.vlines(range(18), *slopes.quantile(torch.tensor([0.05, 0.95]), dim=0), lw=5, alpha=0.3)
right.plot(slopes.mean(0), "o", label="own slopes, with 90% intervals")
right.axhline(fits["one slope"].draws["slope"].mean(), color="C1", label="one slope")
right.set(xlabel="person", ylabel="ms a day", xticks=[], title=f"log Bayes factor {log_factor:.1f}")
right.legend(loc="lower right")
figure.savefig("comparing-models.png")
