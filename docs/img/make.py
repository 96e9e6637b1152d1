"""Draws the manual's pictures: `python docs/img/make.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image  # Matplotlib depends on Pillow.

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
