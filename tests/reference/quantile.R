# Writes quantile.json. Run from the repository's root: Rscript tests/reference/quantile.R
suppressPackageStartupMessages({
  library(quantreg)
  library(MASS)
  library(jsonlite)
})

design <- function(data, y, x) {
  frame <- na.omit(read.csv(file.path("datasets", paste0(data, ".csv")))[c(y, x)])
  list(x = cbind(1, as.matrix(frame[x])), y = frame[[y]])
}

quantile_case <- function(data, y, x, tau, weighted = FALSE) {
  d <- design(data, y, x)
  w <- if (weighted) 1 + (seq_along(d$y) - 1) %% 5 / 3 else NULL
  fit <- rq(d$y ~ d$x - 1, tau = tau, weights = w)
  covariance <- function(se, ...) {
    unname(suppressWarnings(summary(fit, se = se, covariance = TRUE, ...))$cov)
  }
  set.seed(1)
  list(
    data = data, y = y, x = I(x), tau = tau, weighted = weighted, coef = unname(coef(fit)),
    iid = covariance("iid"), nid = covariance("nid"), ker = covariance("ker"),
    boot_se = sqrt(diag(covariance("boot", R = 5000)))
  )
}

s_case <- function(data, y, x) {
  d <- design(data, y, x)
  # The search is random and sometimes stops short, so keep the best of several.
  set.seed(1)
  fits <- replicate(10, lqs(d$x, d$y, intercept = FALSE, method = "S", k0 = 1.548), FALSE)
  fit <- fits[[which.min(sapply(fits, function(fit) fit$scale))]]
  list(data = data, y = y, x = I(x), coef = unname(coef(fit)), scale = fit$scale)
}

u <- c(-9, -6, -3, -1.5, -0.2, 0.7, 1.3, 2.5, 4.5, 7.9, 20)
loss_case <- function(psi) list(u = u, weight = psi(u), derivative = as.numeric(psi(u, deriv = 1)))

stack <- c("Air.Flow", "Water.Temp", "Acid.Conc.")
cases <- list(
  quantile = list(
    quantile_case("engel", "foodexp", "income", 0.5),
    quantile_case("engel", "foodexp", "income", 0.1),
    quantile_case("engel", "foodexp", "income", 0.98),
    quantile_case("engel", "foodexp", "income", 0.75, weighted = TRUE),
    quantile_case("stackloss", "stack.loss", stack, 0.5),
    quantile_case("mtcars", "mpg", c("wt", "qsec", "am"), 0.6),
    quantile_case("airquality", "Ozone", c("Solar.R", "Wind", "Temp"), 0.3, weighted = TRUE)
  ),
  s_estimate = list(
    s_case("stackloss", "stack.loss", stack),
    s_case("engel", "foodexp", "income"),
    s_case("trees", "Volume", c("Girth", "Height"))
  ),
  losses = lapply(list(huber = psi.huber, bisquare = psi.bisquare, hampel = psi.hampel), loss_case)
)
write_json(cases, "tests/reference/quantile.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
