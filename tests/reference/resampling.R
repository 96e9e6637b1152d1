# Leave-one-out errors and a BCa interval from the boot package. Run from the project's root:
#   Rscript tests/reference/resampling.R
library(boot)
cars <- read.csv("datasets/mtcars.csv")
births <- read.csv("datasets/birthwt.csv")
deviance_of <- function(y, p) -2 * mean(dbinom(y, 1, p, log = TRUE))
slope <- function(data, rows) .lm.fit(cbind(1, data$hp[rows]), data$mpg[rows])$coefficients[2]
set.seed(1)
draws <- boot(cars, slope, R = 100000)
influence <- empinf(draws, type = "jack")
answers <- list(
  loo_lm = cv.glm(cars, glm(mpg ~ wt + hp, data = cars))$delta[1],
  loo_logistic = cv.glm(births, glm(low ~ smoke + lwt, binomial, births), deviance_of)$delta[1],
  slope_se = sd(draws$t),
  slope_bca = boot.ci(draws, type = "bca", L = influence - mean(influence))$bca[4:5]
)
jsonlite::write_json(answers, "tests/reference/resampling.json", auto_unbox = TRUE, digits = NA)
