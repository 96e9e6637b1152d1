# R's answers for multinomial, ordinal, zero-inflated and hurdle models.
# From the project's root: Rscript tests/reference/responses.R
suppressMessages({
  library(MASS); library(nnet); library(pscl); library(sandwich); library(emmeans); library(numDeriv)
})
plain <- function(x) unname(as.matrix(x))
h <- housing
b <- read.csv("datasets/biochemists.csv", stringsAsFactors = TRUE)
b$w <- 1 + (seq_len(nrow(b)) - 1) %% 5 / 3
b$lab <- (seq_len(nrow(b)) - 1) %% 40
b$grade <- pmin(b$art, 3)
rows <- c(1, 300, 915)
out <- list()

multi <- function(f) multinom(f, h, weights = Freq, reltol = 1e-16, maxit = 5000, Hess = TRUE, trace = FALSE)
h <- within(h, Sat <- factor(Sat, ordered = FALSE))
m <- multinom(Sat ~ Infl + Type + Cont, h, weights = Freq, reltol = 1e-16, maxit = 5000, Hess = TRUE, trace = FALSE)
means <- as.data.frame(emmeans(m, ~ Infl | Sat))
out$multinomial <- list(
  coef = c(t(coef(m))), se = unname(sqrt(diag(solve(m$Hessian)))), loglik = c(logLik(m)),
  predict = plain(predict(m, h[c(1, 40, 72), ], type = "probs")), means = plain(means[c("prob", "SE")]),
  lr = sapply(c(Sat ~ Type + Cont, Sat ~ Infl + Cont, Sat ~ Infl + Type), function(f) deviance(multi(f))) - deviance(m)
)

tight <- list(reltol = 1e-15, maxit = 2000)
for (link in c("logistic", "probit", "cloglog")) {
  m <- polr(factor(grade) ~ fem + kid5 + ment + offset(phd / 5), b, weights = w, method = link, Hess = TRUE,
            control = tight, start = c(0, 0, 0, -0.3, 0.6, 1.2))
  out$ordinal[[link]] <- list(coef = unname(c(coef(m), m$zeta)), se = unname(sqrt(diag(vcov(m)))),
                              loglik = c(logLik(m)), fitted = plain(fitted(m)[rows, ]))
}

# polr ends the outer classes at 100, which is far from infinite for the Cauchy. So by hand:
x <- model.matrix(~ fem + kid5 + ment, b)[, -1]
chances <- function(cuts, cdf) t(apply(cbind(0, cdf(cuts), 1), 1, diff))
own <- cbind(seq_len(nrow(b)), b$grade + 1)
loss <- function(p) -sum(b$w * log(chances(outer(-c(x %*% p[1:3]) - b$phd / 5, p[4:6], "+"), pcauchy)[own]))
p <- c(-0.2, -0.15, 0.05, 0.2, 1.1, 2)
for (i in 1:12) p <- p - solve(hessian(loss, p), grad(loss, p))
out$ordinal$cauchit <- list(coef = p, se = sqrt(diag(solve(hessian(loss, p)))), loglik = -loss(p),
  fitted = plain(chances(outer(-c(x %*% p[1:3]) - b$phd / 5, p[4:6], "+"), pcauchy)[rows, ]))

# The score test against separate slopes, from numerical derivatives and the expected information.
b$class <- factor(b$grade)
m <- polr(class ~ fem + kid5 + ment, b, Hess = TRUE, control = tight)
wide <- function(p) c(chances(cbind(1, -x) %*% matrix(p, 4), plogis))
p <- c(rbind(m$zeta, matrix(coef(m), 3, 3)))
slopes <- jacobian(wide, p)
score <- colSums((slopes / wide(p))[own[, 1] + nrow(b) * b$grade, ])
out$parallel <- c(score %*% solve(crossprod(slopes / sqrt(wide(p))), score))
means <- as.data.frame(emmeans(m, ~ fem | class, mode = "prob"))
out$ordinal_inference <- list(means = plain(means[c("prob", "SE")]), profile = plain(suppressMessages(confint(m))),
  hc0 = unname(sqrt(diag(sandwich(m)))), clustered = unname(sqrt(diag(vcovCL(m, b$lab)))))

for (name in c("zeroinfl", "hurdle")) for (dist in c("poisson", "negbin")) {
  # zeroinfl's gradient in theta leaves out the weights, so it would stop short of the maximum.
  d <- if (name == "zeroinfl" && dist == "negbin") transform(b, w = 1) else b
  fit <- function(f) get(name)(f, d, weights = w, dist = dist, reltol = 1e-15)
  m <- suppressWarnings(fit(art ~ fem + kid5 + ment + offset(phd / 10) | ment + offset(-phd / 5)))
  out[[name]][[dist]] <- list(
    coef = unname(coef(m)), se = unname(sqrt(diag(vcov(m)))), loglik = c(logLik(m)), theta = unname(c(m$theta, 0)[1]),
    log_theta_se = unname(c(m$SE.logtheta, 0)[1]), fitted = unname(fitted(m)[rows]),
    pearson = unname(residuals(m)[rows]), count = unname(predict(m, type = "count")[rows]),
    chances = plain(predict(m, type = "prob")[rows, 1:4])
  )
}
for (name in c("zeroinfl", "hurdle")) {
  m <- get(name)(art ~ fem + mar + ment + offset(phd / 10), b, reltol = 1e-15)
  out[[name]]$no_bar <- list(loglik = c(logLik(m)))
  m <- get(name)(art ~ fem + kid5 + ment, b, reltol = 1e-15)
  out[[name]]$inference <- list(
    hc0 = unname(sqrt(diag(sandwich(m)))), clustered = unname(sqrt(diag(vcovCL(m, b$lab)))),
    means = plain(as.data.frame(emmeans(m, ~ fem))[c("emmean", "SE")])
  )
}

# With theta as a parameter like the others, which sandwich and emmeans leave out.
m <- hurdle(art ~ ment, b, dist = "negbin", reltol = 1e-15)
p <- unname(c(coef(m), log(m$theta)))
parts <- function(p, ment) {
  mu <- exp(p[1] + p[2] * ment)
  list(mu = mu, crosses = plogis(p[3] + p[4] * ment), positive = 1 - dnbinom(0, exp(p[5]), mu = mu))
}
each <- function(p) with(parts(p, b$ment),
  log(ifelse(b$art == 0, 1 - crosses, crosses * dnbinom(b$art, exp(p[5]), mu = mu) / positive)))
v <- solve(-hessian(function(p) sum(each(p)), p))
g <- jacobian(function(p) with(parts(p, b$ment[rows]), crosses * mu / positive), p)
robust <- v %*% crossprod(jacobian(each, p)) %*% v
out$with_theta <- list(hc0 = sqrt(diag(robust))[1:4], mean_se = sqrt(diag(g %*% v %*% t(g))),
                       robust_mean_se = sqrt(diag(g %*% robust %*% t(g))))

writeLines(jsonlite::toJSON(out, digits = 10, auto_unbox = TRUE), "tests/reference/responses.json")
