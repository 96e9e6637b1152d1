# Writes estimators.json. Run from the repository's root: Rscript tests/reference/estimators.R
suppressPackageStartupMessages({
  library(MASS)
  library(quantreg)
  library(sandwich)
  library(survival)
  library(jsonlite)
})

load_data <- function(name) {
  d <- read.csv(file.path("datasets", paste0(name, ".csv")))
  d$w <- 1 + (seq_len(nrow(d)) - 1) %% 5 / 3
  d
}
longley <- load_data("longley")
stack <- load_data("stackloss")
cars <- load_data("mtcars")
air <- load_data("airquality")

ridge_case <- function(data, formula, penalty) {
  d <- load_data(data)
  # lm.ridge scales columns to length sqrt(n), so its lambda is n times the penalty.
  fit <- lm.ridge(as.formula(formula), d, lambda = nrow(d) * penalty)
  list(data = data, formula = formula, penalty = penalty, coef = unname(coef(fit)))
}
all_six <- "Employed ~ GNP.deflator + GNP + Unemployed + Armed.Forces + Population + Year"

rlm_case <- function(loss, weighted) {
  d <- cars
  if (!weighted) d$w <- 1
  psi <- get(paste0("psi.", loss))
  fit <- rlm(mpg ~ wt + hp + factor(cyl), d, weights = w, psi = psi, acc = 1e-13, maxit = 1000)
  list(
    loss = loss, weighted = weighted, coef = unname(coef(fit)), vcov = unname(vcov(fit)),
    sigma = fit$s, weights = fit$w
  )
}
huber <- rlm(mpg ~ wt + hp, cars, acc = 1e-13, maxit = 1000)
set.seed(1)
# The search for the S-estimate is random and sometimes stops short, so keep the best of several.
tries <- replicate(10, rlm(stack.loss ~ . - w, stack, method = "MM", acc = 1e-9, maxit = 99), FALSE)
mm <- tries[[which.min(sapply(tries, function(fit) fit$s))]]

rq_case <- function(se, weighted) {
  d <- air
  if (!weighted) d$w <- 1
  fit <- rq(Ozone ~ Solar.R + Wind + Temp, 0.3, d, weights = w)
  table <- suppressWarnings(coef(summary(fit, se = se)))
  list(se = se, weighted = weighted, table = unname(table))
}
large <- rq(Ozone ~ Solar.R + Wind + Temp, 0.3, na.omit(air))
small <- rq(Ozone ~ Temp, 0.3, na.omit(air))
wald <- suppressWarnings(anova(large, small))$table

# Sorted values whose median line is not unique.
tied_line <- function() {
  repeat {
    y <- round(sort(runif(sample(8:14, 1), -1, 1)), 4)
    fit <- function() rq.fit.br(cbind(1, seq_along(y) / 50), y)$coef[[2]] / 50
    if (is.null(tryCatch(fit(), warning = function(w) NULL))) {
      return(list(values = y, slope = suppressWarnings(fit())))
    }
  }
}

mle_case <- function(dist) {
  control <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
  fit <- survreg(Surv(mpg) ~ wt + hp + qsec, cars, dist = dist, control = control)
  null <- survreg(Surv(mpg) ~ wt, cars, dist = dist, control = control)
  list(
    dist = dist, coef = unname(coef(fit)), vcov = unname(vcov(fit)[1:4, 1:4]), sigma = fit$scale,
    loglik = fit$loglik[2], aic = AIC(fit), lr = 2 * (fit$loglik[2] - null$loglik[2])
  )
}

each <- function(case, kinds) c(lapply(kinds, case, FALSE), lapply(kinds, case, TRUE))
cases <- list(
  ridge = list(
    ridge_case("longley", all_six, 1e-4),
    ridge_case("longley", "Employed ~ GNP * Year", 0.01),
    ridge_case("longley", "Employed ~ GNP + Year - 1", 0.01),
    ridge_case("mtcars", "qsec ~ 0 + factor(cyl) + wt", 0.2),
    ridge_case("mtcars", "mpg ~ qsec * factor(cyl) + offset(wt)", 0.5)
  ),
  modified_hkb = lm.ridge(as.formula(all_six), longley)$kHKB,
  rlm = each(rlm_case, c("huber", "bisquare", "hampel")),
  sandwich = list(
    HC0 = unname(vcovHC(huber, "HC0")), HC3 = unname(vcovHC(huber, "HC3")),
    cluster = unname(vcovCL(huber, cars$carb))
  ),
  mm = list(coef = unname(coef(mm)), se = unname(sqrt(diag(vcov(mm)))), sigma = mm$s),
  rq = each(rq_case, c("iid", "nid", "ker")),
  rq_pair = list(
    wald = c(wald$Tn, pf(wald$Tn, wald$ndf, wald$ddf, lower.tail = FALSE)),
    loglik = as.numeric(logLik(large)), aic = as.numeric(AIC(large))
  ),
  tied_lines = replicate(20, tied_line(), FALSE),
  mle = lapply(c("gaussian", "logistic", "extreme", "t"), mle_case)
)
write_json(cases, "tests/reference/estimators.json", auto_unbox = TRUE, digits = NA)
