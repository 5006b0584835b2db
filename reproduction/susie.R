# susieR on martingale residuals. The file holds the features, then each run's time and status.
# It prints a run, a set and a feature for each member of each 95% credible set.
suppressMessages({library(survival); library(susieR)})
args <- commandArgs(TRUE)
values <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), as.integer(args[2]))
p <- values[1, 1]
x <- values[, 1 + seq_len(p)]
for (run in seq_len((ncol(values) - 1 - p) / 2)) {
  y <- values[, p + 2 * run + 0:1]
  sets <- suppressMessages(susie(x, residuals(coxph(Surv(y[, 1], y[, 2]) ~ 1)), L = 10))$sets$cs
  for (k in seq_along(sets)) cat(rbind(run - 1, k, sets[[k]] - 1), "\n")
}
