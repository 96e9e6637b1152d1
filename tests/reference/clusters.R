# Writes clusters.json. Run from the repository's root: Rscript tests/reference/clusters.R
suppressPackageStartupMessages({
  library(sandwich)
  library(clubSandwich)
  library(jsonlite)
})

d <- read.csv("datasets/birthwt.csv")
d$site <- pmin(d$ftv, 3) + 4 * (d$age > 23)
d$w <- 1 + d$lwt %% 7
d$half <- (d$lwt %% 5 > 0) + 2 * (d$lwt %% 11 == 0)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
fits <- list(
  lm = lm(bwt ~ smoke + lwt + factor(race), d),
  weighted = lm(bwt ~ smoke + lwt + factor(race), d, weights = w),
  dummies = lm(bwt ~ smoke + lwt + factor(race) + factor(site), d),
  logit = glm(low ~ smoke + lwt + factor(race), binomial, d, control = tight)
)

reduced <- function(fit, cluster, kept, joint) {
  v <- vcovCR(fit, cluster, "CR2")
  each <- coef_test(fit, v)[kept, ]
  both <- Wald_test(fit, constrain_zero(joint), v, test = "HTZ")
  list(
    se = each$SE, df = each$df_Satt, p_value = each$p_Satt,
    joint = c(both$Fstat, both$df_denom, both$p_val)
  )
}

answers <- lapply(fits, function(fit) list(
  CR2 = reduced(fit, d$site, 2:5, 4:5),
  many = reduced(fit, d$lwt, 2:5, 4:5),
  two = unname(sqrt(diag(vcovCL(fit, ~ site + race, fix = TRUE)))),
  three = unname(sqrt(diag(vcovCL(fit, ~ age + lwt + site, fix = TRUE))))
))
# One cluster has most of the rows.
answers$large <- reduced(glm(low ~ lwt, binomial, d, control = tight), d$half, 1:2, 2)
write_json(answers, "tests/reference/clusters.json", digits = 12)
