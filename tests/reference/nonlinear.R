# Writes nonlinear.json. Run from the repository's root: Rscript tests/reference/nonlinear.R
suppressPackageStartupMessages({
  library(MASS)
  library(sandwich)
  library(jsonlite)
})

puromycin <- read.csv("datasets/puromycin.csv", stringsAsFactors = TRUE)
dnase <- subset(read.csv("datasets/dnase.csv"), Run == 1)
tight <- nls.control(tol = 1e-7, maxiter = 500, minFactor = 1e-10)

describe <- function(fit) {
  loose <- update(fit, control = nls.control())  # A profile's refits stall at a tight tolerance.
  list(
    coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), sigma = sigma(fit),
    loglik = c(logLik(fit)), aic = AIC(fit),
    profile = unname(suppressMessages(confint(profile(loose, delta.t = 0.2)))),
    hc0 = unname(sqrt(diag(sandwich(fit))))
  )
}
self_start <- function(formula, data) {
  fit <- eval(bquote(nls(.(as.formula(formula)), .(as.name(data)), control = tight)))
  c(list(formula = formula, data = data), describe(fit))
}

one <- nls(rate ~ SSmicmen(conc, Vm, K), puromycin, control = tight)
two <- nls(rate ~ Vm[state] * conc / (K + conc), puromycin, list(Vm = c(200, 160), K = 0.05), tight)
weighted <- nls(rate ~ SSmicmen(conc, Vm, K), puromycin, weights = 1 / conc, control = tight)
bounded <- nls(rate ~ Vm * conc / (K + conc), puromycin, c(Vm = 200, K = 0.1),
  algorithm = "port", lower = c(0, 0.08)
)
gradient <- attr(predict(one, data.frame(conc = c(0.1, 2))), "gradient")

write_json(list(
  self_starting = list(
    self_start("rate ~ SSmicmen(conc, Vm, K)", "puromycin"),
    self_start("rate ~ SSasymp(conc, Asym, R0, lrc)", "puromycin"),
    self_start("density ~ SSlogis(log(conc), Asym, xmid, scal)", "dnase"),
    self_start("density ~ SSfpl(log(conc), A, B, xmid, scal)", "dnase"),
    self_start("density ~ SSfpl(-log(conc), A, B, xmid, scal)", "dnase"),
    self_start("density ~ SSgompertz(log(conc), Asym, b2, b3)", "dnase")
  ),
  grouped = describe(two),
  weighted = describe(weighted),
  bounded = list(coef = unname(coef(bounded)), se = unname(sqrt(diag(vcov(bounded))))),
  anova = unlist(anova(one, two)[2, c("F value", "Pr(>F)")], use.names = FALSE),
  prediction_se = sqrt(rowSums((gradient %*% vcov(one)) * gradient))
), "tests/reference/nonlinear.json", digits = 10, auto_unbox = TRUE)
