# A loop of Cox models with an interaction. Prints the seconds that it took, then each Wald z.
# Arguments: a file of doubles (time, status, the arm, then each feature), and the number of rows.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
values <- matrix(values, as.integer(arguments[2]))
y <- Surv(values[, 1], values[, 2])
arm <- values[, 3]
wald <- function(x) {
  fit <- coxph(y ~ x * arm)
  coef(fit)[3] / sqrt(fit$var[3, 3])
}
invisible(wald(values[, 4]))
elapsed <- system.time(z <- apply(values[, -(1:3)], 2, wald))[["elapsed"]]
cat(sprintf("%.17g", c(elapsed, z)), sep = "\n")
