# Time rstanarm on a logistic model: posterior.R CSV. Prints its CPU time and its draws.
suppressMessages(library(rstanarm))
frame <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- stan_glm(y ~ ., binomial, frame, refresh = 0, seed = 1, cores = 1))
result <- list(seconds = sum(seconds[1:2]), draws = aperm(as.array(fit), 3:1))
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")
