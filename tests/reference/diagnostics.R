# Writes diagnostics.json. Run from the repository's root: Rscript tests/reference/diagnostics.R
suppressPackageStartupMessages({
  library(car)
  library(lmtest)
  library(jsonlite)
})

invisible(Sys.setlocale("LC_COLLATE", "C")) # Levels in the order of Python's sorted().

load <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))

# Weights are a column's name, so that the tests can rebuild each fit from its entry.
case <- function(data, formula, family = NULL, weights = NULL) {
  d <- load(data)
  arguments <- list(as.formula(formula), data = d, weights = if (!is.null(weights)) d[[weights]])
  if (is.null(family)) {
    m <- do.call(lm, arguments)
  } else {
    m <- do.call(glm, c(arguments, list(family = family, control = list(epsilon = 1e-14))))
    m <- do.call(glm, c(arguments, list(family = family, start = coef(m))))
  }
  out <- list(data = data, formula = formula, family = family, weights = weights)
  out$dfbetas <- unname(dfbetas(m)[c(1, 5, 12), ])
  test <- outlierTest(m)
  out$outliers <- unname(cbind(as.integer(names(test$rstudent)) - 1, test$rstudent, test$p, test$bonf.p))
  if (length(labels(terms(m))) > 1) out$vif <- unname(as.matrix(suppressWarnings(suppressMessages(vif(m))))[, 1])
  if (is.null(family)) {
    root <- sqrt(if (is.null(weights)) 1 else weights(m))
    x <- model.matrix(m)
    y <- model.response(model.frame(m))
    aux <- summary(lm(residuals(m, "pearson")^2 ~ x))
    out$breusch_pagan <- c(nobs(m) * aux$r.squared, aux$df[1] - 1)
    if (is.null(weights) && "(Intercept)" %in% colnames(x)) {
      out$breusch_pagan <- unname(with(bptest(m), c(statistic, parameter)))
    }
    serial <- function(side) dwtest(I(root * y) ~ 0 + I(root * x), alternative = side, iterations = 500)
    sides <- lapply(c("greater", "less", "two.sided"), serial)
    out$durbin_watson <- unname(c(sides[[1]]$statistic, sapply(sides, `[[`, "p.value")))
  } else if (family %in% c("binomial", "poisson")) {
    statistics <- c(deviance(m), sum(residuals(m, "pearson")^2))
    out$goodness <- cbind(statistics, m$df.residual, pchisq(statistics, m$df.residual, lower.tail = FALSE))
    if (family == "poisson") out$overdispersion <- sum((m$y - fitted(m))^2 - m$y)^2 / (2 * sum(fitted(m)^2))
  }
  Filter(Negate(is.null), out)
}

hosmer <- function(groups) {
  m <- glm(low ~ age + lwt + smoke, binomial, load("birthwt"), control = list(epsilon = 1e-14))
  p <- fitted(m)
  bin <- cut(p, quantile(p, 0:groups / groups), include.lowest = TRUE)
  n <- as.vector(table(bin))
  expected <- tapply(p, bin, sum)
  statistic <- sum((tapply(m$y, bin, sum) - expected)^2 / (expected * (1 - expected / n)))
  list(groups = groups, n = n, test = c(statistic, groups - 2, pchisq(statistic, groups - 2, lower.tail = FALSE)))
}

longley <- load("longley")
unit <- as.data.frame(scale(longley) / sqrt(nrow(longley) - 1))
cars <- load("mtcars")
variances <- function(side) {
  with(
    var.test(cars$mpg[cars$am == 1], cars$mpg[cars$am == 0], 1.5, side, 0.9),
    unname(c(estimate, statistic, parameter, p.value, conf.int[1], 1 / conf.int[2]))
  )
}

write_json(list(
  fits = list(
    case("mtcars", "mpg ~ wt * hp + factor(cyl)"),
    case("mtcars", "mpg ~ wt + qsec", weights = "carb"),
    case("cars", "dist ~ 0 + speed"),
    case("longley", "Employed ~ ."),
    case("stackloss", "stack.loss ~ ."),
    case("airquality", "Ozone ~ Wind + Temp + factor(Month)"),
    case("birthwt", "low ~ age + lwt + factor(race)", "binomial"),
    case("esoph", "cbind(ncases, ncontrols) ~ agegp + alcgp", "binomial"),
    case("insurance", "Claims ~ factor(District) + Age + offset(log(Holders))", "poisson"),
    case("quine", "Days ~ Eth + Age", "poisson"),
    case("trees", "Volume ~ Girth + Height", "Gamma")
  ),
  hosmer = lapply(c(4, 10), hosmer),
  eigenvalues = eigen(cor(longley[-7]))$values,
  standardized = unname(coef(summary(lm(Employed ~ ., unit)))[-1, 1:2]),
  var_test = sapply(c("two.sided", "less", "greater"), variances, simplify = FALSE)
), "tests/reference/diagnostics.json", digits = 12, auto_unbox = TRUE)
