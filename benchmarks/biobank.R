# Two loops of adjusted Cox models. Prints the seconds that each took, then each log hazard ratio.
# Arguments: a file of doubles (time, status, 11 numbers, the centre, then each feature), and n.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
values <- matrix(values, as.integer(arguments[2]))
y <- Surv(values[, 1], values[, 2])
given <- values[, 3:13]
centre <- factor(values[, 14])
design <- model.matrix(~ given + centre)[, -1]
control <- coxph.control()
whole <- function(x) coef(coxph(y ~ x + given + centre))[["x"]]
bare <- function(x) {
  rows <- !is.na(x)
  coxph.fit(cbind(x, design)[rows, ], y[rows], NULL, NULL, NULL, control, NULL, "efron", NULL, resid = FALSE)
  0
}
features <- values[, -(1:14), drop = FALSE]
invisible(whole(features[, 1]))
first <- system.time(slopes <- apply(features, 2, whole))[["elapsed"]]
second <- system.time(apply(features, 2, bare))[["elapsed"]]
cat(sprintf("%.17g", c(first, second, slopes)), sep = "\n")
