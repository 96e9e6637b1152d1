# glmnet's answers for the lasso and the elastic net.
# From the project's root: Rscript tests/reference/lasso.R
suppressMessages(library(glmnet))
glmnet.control(epsnr = 1e-14, mxitnr = 200)
b <- read.csv("datasets/biochemists.csv", stringsAsFactors = TRUE)
b$mar <- relevel(b$mar, "Single")
b$w <- 1 + (seq_len(nrow(b)) - 1) %% 5 / 3
fold <- (seq_len(nrow(b)) - 1) %% 7 + 1
x <- model.matrix(~ fem + mar + kid5 + phd * ment, b)[, -1]
penalties <- c(0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001)

case <- function(y, family, ...) {
  m <- cv.glmnet(x, y, family = family, lambda = penalties, foldid = fold, thresh = 1e-20, maxit = 1e8, ...)
  list(coef = unname(t(as.matrix(coef(m$glmnet.fit)))), deviance = deviance(m$glmnet.fit), cv = m$cvm, se = m$cvsd)
}
out <- list(
  penalties = penalties,
  gaussian = case(b$art, "gaussian", weights = b$w),
  # By name, glmnet's Gaussian family scales the response first, which changes the squares' share.
  elastic = case(b$art, gaussian(), alpha = 0.4),
  binomial = case(b$art > 0, "binomial", weights = b$w, alpha = 0.5),
  poisson = case(b$art, "poisson", offset = log(b$w)),
  gamma = case(b$art + 1, Gamma("log")),
  tweedie = case(b$art, statmod::tweedie(1.5, 0))
)
m <- cv.glmnet(x, b$art > 0, family = "binomial", foldid = fold, thresh = 1e-16)
m <- cv.glmnet(x, b$art > 0, family = "binomial", foldid = fold, thresh = 1e-16, lambda = m$lambda)
out$default <- list(grid = m$lambda, cv = m$lambda.min, cv_1se = m$lambda.1se)
m <- glmnet(x, b$art, lambda = penalties, intercept = FALSE, thresh = 1e-20, maxit = 1e8)
out$no_intercept <- unname(t(as.matrix(coef(m))))[, -1]
jsonlite::write_json(out, "tests/reference/lasso.json", digits = 11, auto_unbox = TRUE)
