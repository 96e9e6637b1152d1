# What the plots must draw, and where confidence regions end.
# From the repository's root: Rscript tests/reference/plots.R
read <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
mtcars <- read("mtcars")
linear <- lm(mpg ~ wt + hp, mtcars, weights = carb)
logistic <- glm(admit ~ GRE + GPA, binomial, read("admissions"), control = list(epsilon = 1e-14))

ends <- data.frame(speed = range(cars$speed))
simple <- lm(dist ~ speed, cars)
link <- predict(
  logistic, data.frame(GRE = range(logistic$data$GRE), GPA = mean(logistic$data$GPA)),
  se.fit = TRUE
)
outline <- function(fit, ...) {
  unname(car::confidenceEllipse(fit, which.coef = c(2, 3), segments = 7, draw = FALSE, ...))
}

jsonlite::write_json(
  list(
    fitted = unname(fitted(linear)),
    pearson = unname(residuals(linear, "pearson")),
    standardised = unname(rstandard(linear)),
    leverage = unname(hatvalues(linear)),
    most_influential = mtcars$model[order(-cooks.distance(linear))[1:3]],
    confidence = unname(predict(simple, ends, interval = "confidence")),
    prediction = unname(predict(simple, ends, interval = "prediction")),
    logistic = unname(plogis(link$fit + outer(link$se.fit, qnorm(c(0.5, 0.025, 0.975))))),
    odds_ratios = unname(exp(confint.default(logistic))[-1, ]),
    ellipse = outline(linear, levels = 0.9),
    robust_ellipse = outline(linear, levels = 0.9, vcov. = sandwich::vcovHC(linear, "HC3")),
    logistic_ellipse = outline(logistic, levels = 0.9, chisq = TRUE)
  ),
  "tests/reference/plots.json", digits = 12
)
