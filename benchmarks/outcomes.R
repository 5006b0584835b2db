# A loop of adjusted Cox models. Prints the median seconds of a fit, then each log hazard ratio.
# Arguments: a file of doubles (time, status, age, sex, BMI, then each feature), and n.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
values <- matrix(values, as.integer(arguments[2]))
y <- Surv(values[, 1], values[, 2])
given <- values[, 3:5]
features <- values[, -(1:5), drop = FALSE]
slope <- function(x) coef(coxph(y ~ x + given))[["x"]]
slopes <- apply(features, 2, slope) # which also warms R
seconds <- replicate(3, system.time(apply(features, 2, slope))[["elapsed"]])
cat(sprintf("%.17g", c(median(seconds) / ncol(features), slopes)), sep = "\n")
