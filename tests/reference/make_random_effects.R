# metafor's REML where the likelihood may have two maxima. Run it in this folder: Rscript make_random_effects.R
suppressMessages(library(metafor))
set.seed(1)

fit <- function(y, s, start = NULL) {
  control <- list(tau2.init = start, threshold = 1e-13, stepadj = 0.5, maxiter = 5000)
  suppressWarnings(rma(y, sei = s, method = "REML", control = control))
}
# A likelihood has two maxima if it falls and then rises again.
has_two_maxima <- function(y, s) {
  heights <- sapply(c(0, 10^seq(-5, 1, 0.1)), function(tau2) {
    w <- 1 / (s^2 + tau2)
    sum(log(w)) - log(sum(w)) - sum(w * (y - weighted.mean(y, w))^2)
  })
  any(diff(sign(diff(heights))) > 0)
}

studies <- list(list(y = c(-0.0343, -0.0393, -0.3221), s = c(0.0222, 0.0267, 0.1124)))
while (length(studies) < 50) {
  s <- round(exp(runif(sample(2:6, 1), log(0.02), log(0.5))), 4)
  y <- round(rnorm(length(s), 0, 1.5 * s), 4)
  if (length(studies) < 10 || has_two_maxima(y, s)) studies[[length(studies) + 1]] <- list(y = y, s = s)
}

# rma() climbs from one start, and then tries 0. So it is also started at both ends, and the highest fit is kept.
answers <- lapply(seq_along(studies), function(study) with(studies[[study]], {
  fits <- list(fit(y, s), fit(y, s, 0), fit(y, s, 10))
  best <- fits[[which.max(sapply(fits, logLik))]]
  data.frame(study, y, s, value = best$b[1], error = best$se, p_value = best$pval, i_squared = best$I2,
             from_default_start = abs(best$tau2 - fits[[1]]$tau2) < 1e-9)
}))
write.csv(do.call(rbind, answers), "random_effects_answers.csv", row.names = FALSE)
