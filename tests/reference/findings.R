# Writes findings.json. Run from the repository's root: Rscript tests/reference/findings.R
suppressPackageStartupMessages({
  library(emmeans)
  library(MASS)
  library(sandwich)
  library(splines)
  library(jsonlite)
})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)

# A model is a data set, a formula, and glm's family, weights and rows to leave out.
model <- function(data, formula, family = NULL, weights = NULL, skip = 0, vcov = NULL) {
  Filter(Negate(is.null), as.list(environment()))
}

# Text columns take their levels in sorted order, as they do when pandas reads the file.
frame_of <- function(m) {
  d <- read.csv(file.path("datasets", paste0(m$data, ".csv")))
  d <- d[seq_len(nrow(d)) > m$skip, names(d) != "model"]
  d[] <- lapply(d, function(x) {
    if (is.character(x)) factor(x, sort(unique(x), method = "radix")) else x
  })
  d
}

fit_of <- function(m, d = frame_of(m)) {
  arguments <- list(as.formula(m$formula, globalenv()), data = d)
  if (!is.null(m$weights)) arguments$weights <- as.name(m$weights)
  if (is.null(m$family)) return(do.call("lm", arguments))
  arguments$control <- glm.control(1e-14, 200)
  if (m$family == "negative_binomial") {
    arguments$control <- glm.control(1e-11, 200)
    return(do.call("glm.nb", arguments))
  }
  do.call("glm", c(arguments, family = m$family))
}

covariance <- function(m, fit) {
  if (is.null(m$vcov)) vcov(fit, complete = FALSE) else vcovHC(fit, m$vcov)
}

wald <- function(table) {
  table <- as.data.frame(table)
  at <- match("SE", names(table))
  last <- ncol(table)
  unname(as.matrix(table[c(at - 1, at, last - 1, last, at + 2, at + 3)]))
}

means <- function(m, factor, ..., adjust = "tukey", scale = "link") {
  fit <- fit_of(m)
  grid <- emmeans(fit, factor, ..., vcov. = covariance(m, fit), type = scale)
  compared <- if (scale == "response" && identical(m$family, "Gamma")) regrid(grid) else grid
  list(
    model = m, factor = I(factor), options = c(list(...), scale = scale), adjust = adjust,
    means = wald(summary(grid, infer = TRUE)),
    pairs = wald(summary(pairs(compared), infer = TRUE, adjust = adjust))
  )
}

# Differences of predict(), with a numerical gradient for the delta method.
effects <- function(m, slopes, factors = character()) {
  d <- na.omit(frame_of(m)[all.vars(as.formula(m$formula))])
  fit <- fit_of(m)
  average <- function(b, name, values) {
    fit$coefficients[names(b)] <- b
    d[[name]] <- if (is.factor(d[[name]])) factor(values, levels(d[[name]])) else values
    mean(suppressWarnings(predict(fit, d, type = "response")))  # One model has an aliased column.
  }
  all_effects <- function(b) {
    found <- vapply(slopes, FUN.VALUE = 0, function(name) {
      h <- 1e-4 * sd(d[[name]])
      (average(b, name, d[[name]] + h) - average(b, name, d[[name]] - h)) / (2 * h)
    })
    for (name in factors) {
      levels <- sort(unique(d[[name]]))
      at <- sapply(levels, function(level) average(b, name, level))
      found[paste0(name, "[T.", levels[-1], "]")] <- at[-1] - at[1]
    }
    found
  }
  b <- coef(fit, complete = FALSE)
  root <- t(chol(covariance(m, fit)))
  spread <- apply(root * 1e-3, 2, function(h) (all_effects(b + h) - all_effects(b - h)) / 2e-3)
  estimate <- all_effects(b)
  list(model = m, rows = names(estimate), estimate = unname(estimate), se = sqrt(rowSums(spread^2)))
}

deletions <- function(m, test, criterion = "aic") {
  fit <- fit_of(m)
  k <- if (criterion == "aic") 2 else log(nobs(fit))
  table <- drop1(fit, test = c(F = "F", lr = "LRT", score = "Rao")[[test]], k = k)
  kept <- table[, colSums(!is.na(table)) > 0]
  list(
    model = m, test = test, criterion = criterion, rows = rownames(table),
    values = unname(as.matrix(kept))
  )
}

selection <- function(m, ..., criterion = "aic") {
  fit <- fit_of(m)
  given <- list(...)
  arguments <- c(list(fit, trace = 0, k = if (criterion == "aic") 2 else log(nobs(fit))), given)
  if (is.character(given$scope)) arguments$scope <- as.formula(given$scope)
  if (is.list(given$scope)) arguments$scope <- lapply(given$scope, as.formula)
  chosen <- do.call(step, arguments)
  list(
    model = m, options = c(given, criterion = criterion),
    changes = I(as.character(chosen$anova$Step[-1])), values = I(chosen$anova$AIC),
    rank = chosen$rank, aic = AIC(chosen)
  )
}

looms <- "breaks ~ wool * tension"
claims <- model("insurance", "Claims ~ factor(District) + Group + Age + offset(log(Holders))", "poisson")
births <- model("birthwt", "low ~ age * smoke + log(lwt) + factor(race) + ht + ftv", "binomial")
cars_gamma <- model("mtcars", "mpg ~ factor(cyl) + wt + hp + qsec + drat", "Gamma")
absences <- model("quine", "Days ~ Eth * Age + Sex + Lrn", "negative_binomial")
cancers <- model("esoph", "cbind(ncases, ncontrols) ~ agegp + alcgp + tobgp", "binomial")
all_cars <- "~ factor(cyl) + disp + hp + drat + wt + qsec + vs + am"

results <- list(
  means = list(
    means(model("plant_growth", "weight ~ group"), "group"),
    means(model("plant_growth", "weight ~ group - 1", vcov = "HC3"), "group", adjust = "none"),
    means(model("mtcars", "mpg ~ factor(cyl) * log(hp) + poly(wt, 2) + am", weights = "carb"), "cyl"),
    means(model("mtcars", "mpg ~ factor(cyl) * wt + I(hp > 120)"), "cyl", by = "wt", at = list(wt = 2:3)),
    means(model("mtcars", "mpg ~ am * ns(wt, 2) + factor(gear)"), "am"),
    means(model("airquality", "Ozone ~ factor(Month) + Wind + scale(Temp)"), "Month", adjust = "holm"),
    means(model("warpbreaks", looms), "tension", by = "wool", adjust = "bonferroni"),
    means(model("warpbreaks", looms), c("wool", "tension")),
    means(model("warpbreaks", looms, skip = 9), "tension"),
    means(model("warpbreaks", looms, skip = 9), "tension", by = "wool"),
    means(model("warpbreaks", looms, skip = 9), c("wool", "tension"), adjust = "holm"),
    means(model("warpbreaks", looms, skip = 9), c("wool", "tension"), adjust = "bonferroni"),
    means(model("warpbreaks", "log10(breaks) ~ wool + tension"), "tension", scale = "response"),
    means(claims, "District"),
    means(claims, "Age", offset = 0, scale = "response"),
    means(births, "race", by = "smoke", scale = "response"),
    means(cancers, "alcgp", scale = "response"),
    means(cars_gamma, "cyl", scale = "response"),
    means(absences, "Age", by = "Eth")
  ),
  effects = list(
    effects(births, c("age", "smoke", "lwt", "ht", "ftv"), "race"),
    effects(model("mtcars", "mpg ~ poly(wt, 2) * log(hp) + factor(cyl):wt", vcov = "HC1"), c("wt", "hp"), "cyl"),
    effects(model("mtcars", "mpg ~ ns(wt, 3) + I(hp / wt) + carb", "Gamma", "carb"), c("wt", "hp", "carb")),
    effects(model("airquality", "Ozone ~ Wind * Temp + I(Wind^2)", "quasipoisson"), c("Wind", "Temp")),
    effects(model("insurance", "Claims ~ Age + sqrt(Holders) + offset(log(Holders))", "poisson"), "Holders", "Age"),
    effects(cancers, NULL, c("agegp", "alcgp", "tobgp"))
  ),
  deletions = list(
    deletions(model("mtcars", "mpg ~ factor(cyl) * wt + hp", weights = "carb"), "F"),
    deletions(model("airquality", "Ozone ~ Solar.R + Wind + Temp"), "F", "bic"),
    deletions(model("mtcars", "mpg ~ wt + hp + I(wt + hp) + qsec"), "F"),
    deletions(model("mtcars", "mpg ~ wt + hp", "gaussian"), "F"),
    deletions(model("quine", "Days ~ Eth + Age", "quasipoisson"), "F"),
    deletions(births, "lr"), deletions(births, "score", "bic"), deletions(claims, "lr"),
    deletions(cars_gamma, "F"), deletions(cars_gamma, "lr", "bic"), deletions(absences, "lr")
  ),
  selections = list(
    selection(model("mtcars", "mpg ~ .")),
    selection(model("mtcars", "mpg ~ ."), direction = "both", criterion = "bic"),
    selection(model("mtcars", "mpg ~ 1"), scope = all_cars, direction = "forward"),
    selection(model("mtcars", "mpg ~ disp + drat", weights = "carb"), scope = all_cars),
    selection(model("mtcars", "mpg ~ wt + hp + qsec + drat"), scope = list(lower = "~ drat", upper = "~ .^2")),
    selection(model("mtcars", "mpg ~ wt + hp + I(wt + hp) + qsec")),
    selection(model("mtcars", "qsec ~ drat")),
    selection(births, scope = "~ . + ui + ptl + ht:ftv"),
    selection(claims, scope = "~ .^2", criterion = "bic"),
    selection(cars_gamma, scope = "~ . + wt:hp + am"),
    selection(absences, scope = "~ . + Sex:Age + Eth:Lrn")
  )
)
writeLines(toJSON(results, digits = I(10), auto_unbox = TRUE, na = "null"), "tests/reference/findings.json")
