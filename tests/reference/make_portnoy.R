# Writes portnoy_sample.csv and portnoy_fit.csv. Run here: Rscript make_portnoy.R
suppressMessages({library(quantreg); library(survival)})
set.seed(2003)
n <- 1000
a <- round(runif(n, 0, 2), 4)
b <- rbinom(n, 1, 0.5)
life <- 1 + a - 0.5 * b + (0.5 + 0.5 * a) * rnorm(n)
end <- runif(n, 0, 4) + 0.5 * a  # censoring depends on a covariate
data <- data.frame(time = round(pmin(life, end), 5), status = as.integer(life <= end), a, b)
write.csv(data, "portnoy_sample.csv", row.names = FALSE, quote = FALSE)

fit <- crq(Surv(time, status) ~ a + b, data = data, method = "Portnoy", grid = "pivot")
rows <- lapply(summary(fit, taus = c(0.1, 0.25, 0.5, 0.7), R = 500), function(s) {
  data.frame(tau = s$tau, term = c("Intercept", "a", "b"),
             estimate = s$coefficients[, "Value"], std_error = s$coefficients[, "Std Error"])
})
write.csv(do.call(rbind, rows), "portnoy_fit.csv", row.names = FALSE, quote = FALSE)
