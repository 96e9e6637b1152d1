# Writes pool.json. Run from the repository's root: Rscript tests/reference/pool.R
suppressPackageStartupMessages({
  library(mice)
  library(jsonlite)
})

air <- read.csv("datasets/airquality.csv")
# Any filling serves to test the pooling, so this one is a rule that the tests can repeat.
filled <- lapply(1:5, function(k) {
  for (name in c("Ozone", "Solar.R")) {
    gaps <- which(is.na(air[[name]]))
    seen <- air[[name]][-gaps]
    air[[name]][gaps] <- seen[(gaps * k) %% length(seen) + 1]
  }
  air
})

case <- function(fitter, large, small) {
  fits <- lapply(filled, function(d) fitter(large, d))
  pooled <- pool(as.mira(fits))$pooled
  d1 <- D1(as.mira(fits), as.mira(lapply(filled, function(d) fitter(small, d))))$result
  list(
    estimate = pooled$estimate, se = sqrt(pooled$t), df = pooled$df, fmi = pooled$fmi,
    d1 = d1[1, c(1, 3, 4)]
  )
}
logistic <- function(formula, d) glm(formula, binomial, d, control = list(epsilon = 1e-14))
cases <- list(
  lm = case(lm, Ozone ~ Wind + Solar.R * Temp, Ozone ~ Wind + Temp),
  glm = case(logistic, I(Ozone > 40) ~ Wind + Solar.R * Temp, I(Ozone > 40) ~ Wind + Temp),
  r_squared = pool.r.squared(as.mira(lapply(filled, lm, formula = Ozone ~ Wind + Solar.R * Temp)))[1]
)
write_json(cases, "tests/reference/pool.json", digits = NA)
