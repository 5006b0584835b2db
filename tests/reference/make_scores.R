# The score tests that tests/score/test_contrasts.py compares with. Run it in this folder.
library(survival)
normal_scores <- function(x) qnorm((rank(x) - 0.5) / length(x))
rows <- list()
keep <- function(study, design, x, fit) {
  detail <- coxph.detail(fit)
  rows[[length(rows) + 1]] <<- data.frame(
    study, design, feature = x, score = sum(detail$score), information = sum(detail$imat)
  )
}
for (study in c("pbc", "flchain")) for (x in c("a", "b")) {
  d <- read.csv(paste0("study_", study, ".csv"))
  d <- d[complete.cases(d[c("time", "status", "a", "b")]), ]
  d$untied <- rank(d$time, ties.method = "first")
  d$entry <- ifelse(seq_len(nrow(d)) %% 3 == 0, d$untied / 2, 0)
  d$half <- seq_len(nrow(d)) %% 2
  d$all <- normal_scores(d[[x]])
  d$within <- ave(as.numeric(d[[x]]), d$half, FUN = normal_scores)
  at_zero <- function(formula, ties = "breslow") coxph(formula, d, ties = ties, iter.max = 0, x = TRUE)
  keep(study, "plain", x, at_zero(Surv(untied, status) ~ all))
  keep(study, "entry", x, at_zero(Surv(entry, untied, status) ~ all))
  keep(study, "strata", x, at_zero(Surv(untied, status) ~ within + strata(half)))
  # With ties, the log-rank variance is that of the exact partial likelihood.
  keep(study, "ties", x, at_zero(Surv(time, status) ~ all))
  exact <- coxph(Surv(time, status) ~ all, d, ties = "exact")$score
  rows[[length(rows)]]$information <- rows[[length(rows)]]$score^2 / exact
}
write.csv(do.call(rbind, rows), "score_tests.csv", row.names = FALSE)
