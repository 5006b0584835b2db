# The loop that people run today. Prints the seconds it took, then each feature's loss.
# Arguments: a file of doubles (y, then each feature), and the number of rows.
suppressMessages({library(quantreg); library(splines)})
arguments <- commandArgs(TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
values <- matrix(values, as.integer(arguments[2]))
y <- values[, 1]
loss <- function(x) rq(y ~ bs(x, degree = 1, knots = quantile(x, 1:2 / 3)), tau = 0.5)$rho
invisible(loss(values[, 2]))
elapsed <- system.time(losses <- suppressWarnings(apply(values[, -1], 2, loss)))[["elapsed"]]
cat(sprintf("%.17g", c(elapsed, losses)), sep = "\n")
