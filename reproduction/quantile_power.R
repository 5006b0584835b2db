# quantreg's tests. Each study in the file is a response, a covariate and then ten features.
# For each feature it prints the rank test's p-value at 0.5 and at 0.9, and then anova.rq's.
suppressMessages(library(quantreg))
options(warn = -1)
args <- commandArgs(TRUE)
values <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), as.integer(args[2]))
for (first in seq(1, ncol(values), by = 12)) {
  y <- values[, first]
  a <- values[, first + 1]
  for (column in first + 2:11) {
    x <- values[, column]
    for (tau in c(0.5, 0.9)) {
      cat(rq.test.rank(cbind(1, a), cbind(x), y, score = "tau", tau = tau)$pvalue, "")
    }
    equal <- anova(rq(y ~ x + a, tau = c(0.1, 0.5, 0.9)), joint = FALSE)
    cat(equal$table$pvalue[1], "\n")
  }
}
