# The everyday tests, effect sizes, comparisons with a control and partial plots.
# From the repository's root: Rscript tests/reference/everyday.R
read <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")))
mtcars <- read("mtcars")
births <- read("birthwt")
quine <- read("quine")
linear <- lm(mpg ~ wt + log(hp) + factor(cyl), mtcars)
origin <- lm(mpg ~ 0 + wt + qsec, mtcars)
tight <- list(epsilon = 1e-13)

result <- function(test) unname(c(test$statistic, test$p.value))
last_two <- function(table) unname(as.matrix(table[-1, ncol(table) - 1:0]))
additions <- function(fit, scope, test) {
  table <- add1(fit, scope, test = test)
  list(tests = last_two(table), aic = table$AIC, df = table$Df[-1])
}
power <- function(fit) {
  profile <- MASS::boxcox(fit, seq(-2, 2, 1e-4), plotit = FALSE, interp = FALSE)
  inside <- profile$y > max(profile$y) - qchisq(0.95, 1) / 2
  c(profile$x[which.max(profile$y)], range(profile$x[inside]))
}
spread <- function(formula, ...) unname(unlist(car::leveneTest(formula, quine, ...)[1, 2:3]))
# Correlated through a covariate, so that the one-way tables don't apply.
dunnett <- function(fit, rows) {
  t <- abs(coef(summary(fit))[rows, 3])
  accuracy <- mvtnorm::GenzBretz(maxpts = 5e6, abseps = 1e-7)
  set.seed(1)
  sapply(unname(t), function(bound) {
    1 - mvtnorm::pmvt(
      rep(-bound, length(t)), rep(bound, length(t)), df = df.residual(fit),
      corr = cov2cor(vcov(fit)[rows, rows]), algorithm = accuracy
    )[1]
  })
}
days <- lm(Days ~ Age + Lrn + Eth, quine)
pdf(NULL)

jsonlite::write_json(
  list(
    reset = lapply(list(linear, origin), function(fit) result(lmtest::resettest(fit))),
    godfrey = lapply(list(linear, origin), function(fit) result(lmtest::bgtest(fit, 3))),
    box_cox = power(linear),
    levene = list(spread(Days ~ Age * Sex), spread(Days ~ Age, center = mean)),
    squares = car::Anova(linear)[, 1],
    add_lm = additions(linear, ~ . + qsec + wt:factor(cyl), "F"),
    add_lr = additions(glm(low ~ lwt, binomial, births, control = tight), ~ . + factor(race) * ui, "LRT"),
    add_score = additions(glm(low ~ lwt, binomial, births, control = tight), ~ . + ui, "Rao"),
    add_gamma = additions(glm(mpg ~ wt, Gamma, mtcars, control = tight), ~ . + hp + am, "F"),
    add_gamma_lr = additions(glm(mpg ~ wt, Gamma, mtcars, control = tight), ~ . + hp + am, "LRT"),
    dunnett = dunnett(days, 2:4),
    fdr = summary(pairs(emmeans::emmeans(days, "Age"), reverse = TRUE, adjust = "fdr"))[c(1, 2, 6)],
    partial = unname(residuals(linear, "partial")),
    added = unname(car::avPlot(linear, "wt"))
  ),
  "tests/reference/everyday.json", digits = 12
)
