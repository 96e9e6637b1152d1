# Time R on one workload, as measure.py does: measure.R FOLDER FORMULA FAMILY NUMERIC CALLS
arguments <- commandArgs(TRUE)
read_column <- function(name) {
  path <- file.path(arguments[1], name)
  values <- readBin(path, "double", file.size(path) / 8)
  if (startsWith(name, "f")) factor(as.integer(values)) else values
}
frame <- as.data.frame(sapply(list.files(arguments[1]), read_column, simplify = FALSE))
model <- as.formula(arguments[2])
family <- arguments[3]
wanted <- 1 + seq_len(as.integer(arguments[4]))
calls <- as.integer(arguments[5])
if (family == "median") suppressMessages(library(quantreg))

fit <- function() {
  report <- switch(family,
    gaussian = summary(lm(model, frame)),
    median = summary(rq(model, data = frame, method = "pfn"), se = "nid"),
    summary(glm(model, family, frame))
  )
  t(coef(report)[wanted, 1:2])
}

megabytes <- function(field) {
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", line)) * 1024 / 1e6
}

invisible(gc())
on_linux <- file.exists("/proc/self/status")
if (on_linux) cat("5", file = "/proc/self/clear_refs")
before <- if (on_linux) megabytes("VmRSS")
figures <- fit()
memory <- if (on_linux) megabytes("VmHWM") - before else NA

times <- c()
while (length(times) < 3 || (length(times) < 7 && sum(times) * calls < 6)) {
  times <- c(times, system.time(for (call in seq_len(calls)) fit())[["elapsed"]] / calls)
}
result <- list(seconds = median(times), megabytes = memory, figures = unname(figures))
result$blas <- extSoftVersion()[["BLAS"]]
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA, na = "null"), "\n")
