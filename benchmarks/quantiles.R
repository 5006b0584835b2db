# Two loops of quantile regressions with their standard errors, each on a feature and two covariates.
# Prints the seconds a feature that each took, then the first loop's slopes at the median.
# Arguments: a file of doubles (y, time, status, the covariates, then each feature), and the rows.
suppressMessages({library(quantreg); library(survival)})
arguments <- commandArgs(TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
values <- matrix(values, as.integer(arguments[2]))
y <- values[, 1]
censored <- Surv(log(values[, 2]), values[, 3])
covariates <- values[, 4:5]
features <- values[, -(1:5)]

complete <- function(x) {
  fit <- rq(y ~ scale(x) + covariates, tau = 1:9 / 10)
  summary(fit, se = "nid")[[5]]$coefficients[2, 1]
}
bootstrapped <- function(x) {
  fit <- crq(censored ~ x + covariates, method = "Portnoy")
  length(summary(fit, taus = 1:5 / 10))
}
options(warn = -1)
invisible(complete(features[, 1]))
first <- system.time(slopes <- apply(features, 2, complete))[["elapsed"]] / ncol(features)
few <- features[, 1:10]
second <- system.time(capture.output(apply(few, 2, bootstrapped)))[["elapsed"]] / ncol(few)
cat(sprintf("%.17g", c(first, second, slopes)), sep = "\n")
