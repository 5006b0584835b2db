# Writes three studies of the survival package that have clusters, and R's answers on them and on
# study_pbc.csv: robust Cox fits, interactions, normal-score fits, curves and concordance.
# Run here: Rscript make_clusters.R
suppressMessages(library(survival))
studies <- list(
  heart = with(heart, data.frame(id, start, stop, status = event, a = age, b = year, c = surgery,
                                 arm = as.integer(transplant) - 1)),
  cgd = with(cgd, data.frame(id, start = tstart, stop = tstop, status, a = age, b = height,
                             c = as.integer(inherit), arm = as.integer(treat) - 1)),
  retinopathy = with(retinopathy, data.frame(id, start = 0, stop = futime, status, a = age,
                                             b = risk, c = as.integer(type), arm = trt)))
answers <- list()
note <- function(study, what, fit, term) {
  answers[[length(answers) + 1]] <<- data.frame(study, what, term, value = coef(fit)[[term]],
                                                error = sqrt(vcov(fit)[term, term]))
}
for (name in names(studies)) {
  d <- studies[[name]]
  write.csv(d, sprintf("study_%s.csv", name), row.names = FALSE)
  y <- Surv(d$start, d$stop, d$status)
  for (x in c("a", "b", "c", "arm")) note(name, "alone", coxph(reformulate(x, "y"), d, cluster = id), x)
  for (x in c("a", "b")) {
    note(name, "interaction", coxph(reformulate(paste(x, "* arm"), "y"), d, cluster = id), paste0(x, ":arm"))
  }
  agreement <- concordance(y ~ a, d, cluster = id, reverse = TRUE)
  answers[[length(answers) + 1]] <- data.frame(study = name, what = "concordance", term = "a",
                                               value = agreement$concordance, error = sqrt(agreement$var))
  curve <- summary(survfit(y ~ 1, d, id = id, robust = TRUE), times = 50)
  answers[[length(answers) + 1]] <- data.frame(study = name, what = "survival", term = "50",
                                               value = curve$surv, error = curve$std.err)
}
d <- read.csv("study_pbc.csv")
y <- Surv(d$time, d$status)
for (x in c("a", "b")) {
  d$score <- c(scale(qnorm((rank(d[[x]], na.last = "keep") - 0.5) / sum(!is.na(d[[x]])))))
  note("pbc", paste("score of", x), coxph(y ~ score + g1, d), "score")
  note("pbc", "dose", coxph(reformulate(c(paste(x, "* g1"), "g2"), "y"), d), paste0(x, ":g1"))
}
fit <- coxph(Surv(ceiling(time / 365), status) ~ g1, d)
answers[[length(answers) + 1]] <- data.frame(study = "pbc", what = "tied survival", term = "5", error = NA,
  value = summary(survfit(fit, data.frame(g1 = 60)), times = 5)$surv)
d$half <- d$a > median(d$a)
split <- survSplit(Surv(time, status) ~ half, d, cut = 1500, episode = "period")
for (k in 1:2) note("pbc", paste("period", k), coxph(Surv(tstart, time, status) ~ half, split[split$period == k, ]), "halfTRUE")
write.csv(do.call(rbind, answers), "cluster_answers.csv", row.names = FALSE)
