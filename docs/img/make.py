"""Draws the manual's pictures: `python docs/img/make.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image  # Matplotlib depends on Pillow.
from scipy import stats

import glmkit as gk

load = gk.datasets.load


def save(figure, name):
    path = Path(__file__).parent / f"{name}.png"
    figure.savefig(path, dpi=90)
    # A palette makes the file a third of the size.
    Image.open(path).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


def side_by_side():
    return plt.subplots(1, 2, figsize=(9.5, 3.9), layout="constrained")


figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
gk.glm("admit ~ GRE", load("admissions"), "binomial").plot("fit", ax=ax)
ax.set_title("Admission against GRE score", loc="left")
ax.set_ylabel("Probability of admission")
save(figure, "admissions")

save(gk.lm("mpg ~ wt + hp", load("mtcars")).plot(), "diagnostics")

cars = gk.lm("dist ~ speed", load("cars"))
figure, (left, right) = side_by_side()
cars.plot("fit", ax=left)
gk.lm("len ~ C(dose) * supp", load("tooth_growth")).plot("means", ax=right)
save(figure, "fitted")

figure, (left, right) = side_by_side()
births = gk.glm("low ~ smoke + ht + ui + C(race)", load("birthwt"), "binomial")
births.plot("coefficients", exponentiate=True, ax=left)
gk.confidence_region(cars).plot(ax=right)
save(figure, "coefficients")

figure, (left, right) = side_by_side()
gk.nls("rate ~ SSmicmen(conc, Vm[state], K)", load("puromycin")).plot("fit", ax=left)
gk.nls("density ~ SSlogis(log(conc), top, middle, width)", load("dnase")).plot("fit", ax=right)
save(figure, "nonlinear")

figure, (left, right) = side_by_side()
model, line = "~ x + I(x^2)", np.linspace(-1, 1, 21)
plans = {"Evenly spaced": {"x": np.linspace(-1, 1, 12)}}
plans |= {f"{c}-optimal": gk.optimal_design(model, {"x": line}, 12, criterion=c) for c in "DI"}
places = np.linspace(-1, 1, 61)
for (name, plan), dashes in zip(plans.items(), ["-", "--", "-."], strict=True):
    variances = [gk.design_precision(model, plan, region={"x": [x]}).criteria["I"] for x in places]
    left.plot(places, np.sqrt(variances), dashes, label=name)
left.set(xlabel="x", ylabel="Standard error of the mean, in sigmas", ylim=(0, None))
left.set_title("12 runs for a quadratic", loc="left")
left.locator_params(nbins=5)
left.legend(frameon=False)
allowed = pd.DataFrame([(a, b) for a in line for b in line if a + b < 0.85], columns=["a", "b"])
plan = gk.optimal_design("~ a * b + I(a^2) + I(b^2)", allowed, 8)
right.scatter("a", "b", data=allowed, s=5, color="0.7", label="Candidates")
right.scatter("a", "b", data=plan, s=60, label="D-optimal runs")
right.set(xlabel="a", ylabel="b")
right.locator_params(nbins=5)
right.set_title("8 runs for a surface, with a corner ruled out", loc="left")
right.legend(frameon=False, loc="upper right")
save(figure, "experiments")

air = load("airquality")
figure, panels = side_by_side()
for kernel, ax in zip(["matern52", "matern12"], panels, strict=True):
    gk.gp("Ozone ~ Temp", air.dropna(), kernel).plot("fit", ax=ax)
    ax.set_title(f'kernel="{kernel}"', loc="left")
save(figure, "gp")

figure, panels = side_by_side()
frames = gk.impute(air, 5, formula="log(Ozone) ~ Solar.R + Temp * Wind")
for name, ax in zip(["Ozone", "Solar.R"], panels, strict=True):
    drawn = pd.concat([frame[air[name].isna()] for frame in frames])
    ax.scatter("Temp", name, data=air, s=16, color="0.6", label="Observed")
    ax.scatter("Temp", name, data=drawn, s=22, marker="x", label="Five imputations")
    ax.set(xlabel="Temp", ylabel=name)
panels[0].legend(frameon=False)
save(figure, "imputation")

figure, both = side_by_side()
prior = {"NV": stats.norm(0, 2.5)}
grades = gk.bayes("HG ~ NV + PI + EH", load("endometrial"), "binomial", prior=prior)
save(grades.plot("posterior", terms=["NV", "EH"], ax=both), "posterior")

births = load("birthwt")
births["race"] = pd.Categorical.from_codes(births["race"] - 1, ["white", "black", "other"])
crude = gk.glm("low ~ smoke", births, "binomial")
adjusted = crude.update(". ~ . + race + lwt + ht")
figure, (left, right) = side_by_side()
adjusted.plot("partial", terms="lwt", ax=left)
gk.roc(adjusted).plot(ax=right)
save(figure, "birth-weight-checks")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.9), layout="constrained")
labels = {"smoke": "Smoked", "race": "Race", "lwt": "Weight (lb)", "ht": "Hypertension"}
models = {"Crude": crude, "Adjusted": adjusted}
gk.compare(models, exponentiate=True, drop="Intercept", labels=labels).plot(ax=left)
adjusted.plot("fit", x="lwt", by="smoke", ax=right)
save(figure, "birth-weight")

figure, (left, right) = side_by_side()
sparse = gk.lasso("mpg ~ .", load("mtcars"))
sparse.plot("path", ax=left)
sparse.plot("cv", ax=right)
save(figure, "lasso")

housing = gk.ordinal("Sat ~ Infl + Type + Cont", load("housing"), freq="Freq")
save(housing.plot(x="Infl"), "ordinal")

figure, (left, right) = side_by_side()
articles = gk.hurdle("art ~ fem + kid5 + ment", load("biochemists"), "negative_binomial")
articles.update(family="poisson").plot("counts", ax=left)
articles.plot("counts", ax=right)
save(figure, "hurdle")
