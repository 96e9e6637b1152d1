# Writes core.json. Run from the repository's root: Rscript tests/reference/core.R
suppressPackageStartupMessages({
  library(MASS)
  library(car)
  library(sandwich)
  library(statmod)
  library(brglm2)
  library(jsonlite)
})

ROWS <- c(1, 7, 16)
TIGHT <- glm.control(epsilon = 1e-13, maxit = 100)

# Unbalanced factors, an empty cell in a:e, d nested in a, and a response for every family.
simulate_frame <- function(n) {
  pick <- function(levels, ...) sample(levels, n, TRUE, ...)
  d <- data.frame(
    x = round(runif(n, -1, 1), 2), z = round(rnorm(n), 2), year = pick(1990:2020),
    a = pick(c("p", "q", "r"), c(4, 3, 3)), b = pick(c("u", "v"), c(3, 2)), e = pick(c("k", "l")),
    w = round(runif(n, 0.5, 3), 1), t = round(runif(n, 1, 2), 1), m = pick(8:20), id = pick(1:14)
  )
  d$e[d$a == "q"] <- "k"
  d$d <- paste0(d$a, pick(1:2))
  d$xz <- d$x + 2 * d$z
  eta <- 0.4 * d$x + 0.1 * d$z + 0.25 * (d$a == "q") - 0.2 * (d$b == "v")
  d$y <- round(5 + 2 * eta + rnorm(n, sd = 0.6), 2)
  d$amount <- round(rgamma(n, 12, 12 / exp(1 + eta / 2)), 2)
  d$count <- rpois(n, exp(2 + eta))
  d$spread <- rnbinom(n, size = 3, mu = exp(2.3 + eta))
  d$claims <- round(rgamma(n, 2 * rpois(n, exp(0.5 + eta))), 2)
  d$yes <- rbinom(n, 1, plogis(2 * eta))
  d$wins <- rbinom(n, d$m, plogis(eta - 0.5))
  d
}

r_family <- function(case) {
  link <- if (identical(case$link, "inverse_squared")) "1/mu^2" else case$link
  switch(case$family,
    gamma = , exponential = do.call(Gamma, list(link)),
    inverse_gaussian = do.call(inverse.gaussian, list(link)),
    geometric = do.call(negative.binomial, list(1, link)),
    negative_binomial = do.call(negative.binomial, list(case$theta, link)),
    tweedie = tweedie(case$power, c(log = 0, sqrt = 0.5, identity = 1)[[link]]),
    do.call(case$family, list(link))
  )
}

is_fixed <- function(case) {
  isTRUE(case$family %in% c("binomial", "poisson", "negative_binomial", "geometric", "exponential"))
}

r_fit <- function(case, d) {
  args <- list(as.formula(case$formula), data = d)
  if (!is.null(case$weights)) args$weights <- d[[case$weights]]
  if (is.null(case$family)) return(do.call(lm, args))
  args <- c(args, list(family = r_family(case)))
  fit <- do.call(glm, args)
  # R's tolerance for rank follows epsilon, and the tight one misses aliased columns.
  args$control <- if (anyNA(coef(fit))) glm.control(1e-10) else TIGHT
  # R stops on the deviance and keeps the last step's weights, so go on for the remaining digits.
  for (again in 1:15) fit <- do.call(glm, c(args, list(etastart = fit$linear.predictors)))
  stopifnot(fit$converged, !fit$boundary)
  fit
}

# The fit with coefficient j held at a value.
held <- function(fit, j, value) {
  x <- model.matrix(fit)
  offset <- value * x[, j] + if (is.null(fit$offset)) 0 else fit$offset
  glm.fit(x[, -j, drop = FALSE], fit$y, fit$prior.weights, offset = offset, family = fit$family,
          etastart = fit$linear.predictors, control = TIGHT)
}

crossings <- function(statistic, centre, se) {
  gap <- function(value) statistic(value) - qchisq(0.95, 1)
  c(uniroot(gap, centre - c(2, 0) * se, extendInt = "downX", tol = 1e-11)$root,
    uniroot(gap, centre + c(0, 2) * se, extendInt = "upX", tol = 1e-11)$root)
}

term_table <- function(table, df, statistic) {
  table <- table[!rownames(table) %in% c("(Intercept)", "NULL", "Residuals", "<none>"), ]
  table <- table[table[[df]] > 0, ]
  list(terms = I(rownames(table)), df = I(table[[df]]), statistic = I(table[[statistic]]),
       p_value = I(table[[grep("^Pr", names(table))]]))
}

term_tables <- function(case, d, fit, dispersion) {
  old <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(old))
  summed <- r_fit(case, d)
  options(old)
  aliased <- anyNA(coef(fit))
  if (is.null(case$family)) return(list(
    `1 F` = term_table(anova(fit), "Df", "F value"),
    `2 F` = term_table(suppressMessages(Anova(fit)), "Df", "F value"),
    `3 F` = term_table(drop1(summed, attr(terms(fit), "term.labels"), test = "F"), "Df", "F value")
  ))
  sequential <- function(test, column) {
    table <- term_table(anova(fit, test = test, dispersion = dispersion), "Df", column)
    modifyList(table, list(statistic = table$statistic / dispersion))
  }
  tables <- list(`1 lr` = sequential("LRT", "Deviance"), `1 score` = sequential("Rao", "Rao"))
  if (!is_fixed(case)) tables$`1 F` <- term_table(anova(fit, test = "F"), "Df", "F")
  # car estimates a dispersion for every family but these two.
  if (aliased || (is_fixed(case) && !case$family %in% c("binomial", "poisson"))) return(tables)
  for (type in 2:3) {
    by <- function(test) Anova(if (type == 2) fit else summed, type = type, test.statistic = test)
    tables[[paste(type, "lr")]] <- term_table(by("LR"), "Df", "LR Chisq")
    tables[[paste(type, "wald")]] <- term_table(by("Wald"), "Df", "Chisq")
    tables[[paste(type, "F")]] <- term_table(by("F"), "Df", 3)
  }
  tables
}

robust_errors <- function(fit, d) {
  types <- c("HC0", "HC1", if (max(hatvalues(fit)) < 0.999) c("HC2", "HC3"))
  all <- c(sapply(types, function(type) vcovHC(fit, type), simplify = FALSE), list(
    cluster = vcovCL(fit, cluster = d$id), HAC = NeweyWest(fit, lag = 3, prewhite = FALSE)
  ))
  lapply(all, function(v) I(sqrt(diag(v))))
}

# Tests and the profile interval of the last coefficient. The null is one standard error away.
last_coefficient <- function(fit, se, dispersion) {
  j <- fit$rank
  lr <- function(value) (held(fit, j, value)$deviance - fit$deviance) / dispersion
  value <- signif(coef(fit)[[j]] - se[[j]], 3)
  null <- held(fit, j, value)
  score <- sum(null$weights * lm.wfit(model.matrix(fit), null$residuals, null$weights)$fitted^2)
  list(value = value, lr = lr(value), score = score / dispersion,
       wald = ((coef(fit)[[j]] - value) / se[[j]])^2, profile = crossings(lr, coef(fit)[[j]], se[[j]]))
}

describe <- function(case, d) {
  out <- list(case = case)
  if (identical(case$family, "negative_binomial") && is.null(case$theta)) {
    args <- list(as.formula(case$formula), d, link = case$link, control = glm.control(1e-12, 200))
    if (!is.null(case$weights)) args$weights <- d[[case$weights]]
    free <- do.call(glm.nb, args)
    out$theta <- case$theta <- free$theta
  }
  fit <- r_fit(case, d)
  linear <- is.null(case$family)
  report <- if (is_fixed(case)) summary(fit, dispersion = 1) else summary(fit)
  dispersion <- if (linear) report$sigma^2 else report$dispersion
  se <- coef(report)[, 2]
  scored <- if (is.null(out$theta)) fit else free
  loglik <- logLik(scored)
  if (identical(case$family, "exponential")) {
    loglik <- structure(sum(fit$prior.weights * dexp(fit$y, 1 / fitted(fit), TRUE)), df = fit$rank)
  }
  out <- c(out, list(
    coef = I(coef(fit)), se = I(se), p_value = I(coef(report)[, 4]), df_resid = fit$df.residual,
    deviance = deviance(fit), dispersion = dispersion, loglik = c(loglik),
    n_parameters = attr(loglik, "df"), anova = term_tables(case, d, fit, dispersion),
    robust = robust_errors(fit, d),
    residuals = sapply(c("response", "pearson", "deviance", "working"),
                       function(type) residuals(fit, type)[ROWS], simplify = FALSE)
  ))
  # R estimates a dispersion for the other fixed families, but rstudent doesn't use it.
  out$influence <- list(student_resid = rstudent(fit)[ROWS])
  if (!is_fixed(case) || case$family %in% c("binomial", "poisson")) out$influence <- list(
    leverage = hatvalues(fit)[ROWS], std_resid = rstandard(fit)[ROWS],
    std_pearson = (if (linear) rstandard(fit) else rstandard(fit, type = "pearson"))[ROWS],
    student_resid = rstudent(fit)[ROWS], cooks_d = cooks.distance(fit)[ROWS], dffits = dffits(fit)[ROWS]
  )
  if (linear) {
    weights <- if (is.null(case$weights)) 1 else d[ROWS, case$weights]
    band <- function(...) unname(predict(fit, d[ROWS, ], level = 0.9, ...))
    return(c(out, list(
      r_squared = c(report$r.squared, report$adj.r.squared), overall = unname(report$fstatistic),
      confidence = band(interval = "confidence"), prediction = band(interval = "prediction", weights = weights)
    )))
  }
  for (scale in c("link", "response")) {
    predicted <- predict(fit, d[ROWS, ], scale, se.fit = TRUE, dispersion = dispersion)
    out[[scale]] <- unname(cbind(predicted$fit, predicted$se.fit))
  }
  out$null_deviance <- fit$null.deviance
  if (!anyNA(coef(fit)) && fit$rank > 1) out$last <- last_coefficient(fit, se, dispersion)
  out
}

# The estimates are brglm2's. Tests and profiles maximise the full model's penalised likelihood.
describe_firth <- function(case, d) {
  family <- r_family(case)
  fit <- glm(as.formula(case$formula), family, d, method = "brglmFit", type = "MPL_Jeffreys",
             epsilon = 1e-12, maxit = 2000)
  x <- model.matrix(fit)
  objective <- function(beta) {
    eta <- drop(x %*% beta)
    mu <- family$linkinv(eta)
    w <- fit$prior.weights * family$mu.eta(eta)^2 / family$variance(mu)
    sum(family$dev.resids(fit$y, mu, fit$prior.weights)) - c(determinant(crossprod(x, w * x))$modulus)
  }
  se <- sqrt(diag(vcov(fit)))
  lr <- function(value) {
    rest <- function(others) objective(append(others, value, 1))
    control <- list(reltol = 1e-15, parscale = se[-2], ndeps = rep(1e-5, fit$rank - 1), maxit = 1000)
    optim(coef(fit)[-2], rest, method = "BFGS", control = control)$value - objective(coef(fit))
  }
  list(case = case, coef = coef(fit), se = se, deviance = deviance(fit), aic = AIC(fit),
       lr = lr(0), profile = crossings(lr, coef(fit)[[2]], se[[2]]))
}

model <- function(formula, family = NULL, link = NULL, ...) {
  Filter(Negate(is.null), list(formula = formula, family = family, link = link, ...))
}

links <- function(formula, family, names, ...) {
  lapply(names, function(link) model(formula, family, link, ...))
}

MODELS <- c(
  list(
    model("y ~ a * b + x"), model("y ~ a * b * x", weights = "w"), model("y ~ a * e + x"),
    model("y ~ a + d + x"), model("y ~ a / b"), model("y ~ x + z + xz + a"),
    model("y ~ 0 + a + b + x"), model("y ~ 0 + a * b"), model("y ~ 0 + x + z", weights = "w"),
    model("y ~ a * year + b"), model("y ~ year * m"), model("y ~ a:year + x"),
    model("y ~ poly(x, 2) * b + offset(z)"),
    model("yes ~ a * b + x", "binomial", "logit"),
    model("yes ~ b + x", "binomial", "probit", weights = "m"),
    model("wins / m ~ b * year", "binomial", "logit", weights = "m"),
    model("cbind(wins, m - wins) ~ b + x", "binomial", "logit", weights = "id"),
    model("cbind(wins, m - wins) ~ b * x", "quasibinomial", "logit"),
    model("count ~ a * b + offset(log(t))", "poisson", "log", weights = "w"),
    model("count ~ a * e + x", "poisson", "log"),
    model("count ~ 0 + a + b + x", "poisson", "log"),
    model("spread ~ b * x + offset(log(t))", "quasipoisson", "log"),
    model("spread ~ b + x", "negative_binomial", "log", theta = 2),
    model("spread ~ b + x + offset(log(t))", "negative_binomial", "log", weights = "w"),
    model("spread ~ b + x", "geometric", "log"),
    model("amount ~ b + x", "exponential", "inverse"),
    model("claims ~ b + x", "tweedie", "log", power = 1.5, weights = "w"),
    model("amount ~ b + x", "tweedie", "sqrt", power = 2.5)
  ),
  links("y ~ b + x", "gaussian", c("identity", "log", "inverse"), weights = "w"),
  links("cbind(wins, m - wins) ~ b + x", "binomial", c("cloglog", "cauchit", "log", "identity")),
  links("m ~ b + x", "poisson", c("identity", "sqrt")),
  links("spread ~ b + x", "negative_binomial", c("log", "sqrt")),
  links("amount ~ b * x", "gamma", c("inverse", "log", "identity"), weights = "w"),
  links("amount ~ b + x", "inverse_gaussian", c("inverse_squared", "log"), weights = "w")
)

FIRTH <- c(
  links("HG ~ NV + PI + EH", "binomial", c("logit", "probit", "cloglog"), data = "endometrial"),
  list(
    model("cbind(ncases, ncontrols) ~ tobgp", "binomial", "logit", data = "esoph"),
    model("carb ~ wt + am", "poisson", "log", data = "mtcars")
  )
)

dataset <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))

nested <- function(d) {
  formulas <- c("b", "b + x", "a * b + x")
  fits <- function(response, fit, ...) lapply(paste(response, "~", formulas), function(f) fit(as.formula(f), data = d, ...))
  compare <- function(fits, ...) do.call(anova, c(fits, list(...)))
  counts <- fits("count", glm, family = poisson, control = TIGHT)
  spreads <- compare(fits("spread", glm.nb, control = glm.control(1e-12, 200)))
  list(
    formulas = formulas,
    linear = compare(fits("y", lm))[-1, c("F", "Pr(>F)")],
    gamma = compare(fits("amount", glm, family = Gamma, control = TIGHT), test = "F")[-1, c("F", "Pr(>F)")],
    lr = compare(counts, test = "LRT")[-1, c("Deviance", "Pr(>Chi)")],
    score = compare(counts, test = "Rao")[-1, c("Rao", "Pr(>Chi)")],
    negative_binomial = spreads[-1, c("LR stat.", "Pr(Chi)")]
  )
}

write_reference <- function(d, models, path) {
  text <- function(value) toJSON(value, digits = I(10), auto_unbox = TRUE, na = "null", dataframe = "values")
  lines <- function(values) paste0("[\n", paste(sapply(values, text), collapse = ",\n"), "\n]")
  firth <- lapply(FIRTH, function(case) describe_firth(case, dataset(case$data)))
  writeLines(c(
    paste0('{"data": ', text(as.list(d)), ","), paste0('"rows": ', text(ROWS - 1), ","),
    paste0('"nested": ', text(nested(d)), ","), paste0('"firth": ', lines(firth), ","),
    paste0('"models": ', lines(models), "}")
  ), path)
}

if (sys.nframe() == 0) {
  Sys.setlocale("LC_COLLATE", "C")
  set.seed(11)
  d <- simulate_frame(70)
  write_reference(d, lapply(MODELS, describe, d), "tests/reference/core.json")
}
