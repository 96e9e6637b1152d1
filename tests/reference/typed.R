# Formulas as R's users type them, on mtcars with a few more columns.
# From the repository's root: Rscript tests/reference/typed.R
d <- as.list(read.csv(file.path("datasets", "mtcars.csv")))
d$X <- cbind(d$wt, d$qsec)
d$SF <- cbind(d$carb, d$gear)
d$size <- ordered(d$cyl)
d$iso <- format(as.Date("2020-02-20") + d$hp)
d$british <- format(as.Date(d$iso), "%d/%m/%Y")

formulas <- c(
  "mpg ~ X", "mpg ~ X * am", "mpg ~ log(X[, 2])", "mpg ~ poly(hp, 3)[, 2:3]", "SF ~ X",
  "mpg ~ unclass(size)", "mpg ~ C(size, , 1)", "mpg ~ C(factor(gear), , 1)",
  "mpg ~ paste(am, vs)", "mpg ~ paste0('c', cyl, am == 1)", "mpg ~ paste(am, gear, sep = '_')",
  "mpg ~ interaction(am, vs)", "mpg ~ interaction(am, gear, drop = TRUE, lex.order = TRUE)",
  "mpg ~ as.Date(iso)", "mpg ~ as.Date(british, '%d/%m/%Y')",
  "mpg ~ as.numeric(as.Date(iso) - as.Date('2020-01-01'))",
  "mpg ~ I(as.Date(hp, origin = '2020-02-20') > '2020-06-01')",
  "mpg ~ poly(wt, hp, degree = 2)", "mpg ~ poly(wt, hp, qsec, degree = 2, raw = TRUE)",
  "mpg ~ poly(X, degree = 3)"
)
answer <- function(text) {
  family <- if (startsWith(text, "SF")) binomial else gaussian
  fit <- glm(as.formula(text), family, d, control = list(epsilon = 1e-13))
  list(coef = unname(coef(fit)), fitted = unname(fitted(fit)[1:3]))
}
jsonlite::write_json(
  sapply(formulas, answer, simplify = FALSE), file.path("tests", "reference", "typed.json"),
  digits = NA
)
