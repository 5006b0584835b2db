# Writes the study_*.csv files, from the survival package's data, and R's answers on them.
# Run here: Rscript make_designs.R
suppressMessages(library(survival))
set.seed(1999)
save_csv <- function(x, name) write.csv(x, name, row.names = FALSE, na = "")
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

# Each study has time, status, entry, site, w and rival, two given features, and three features.
m <- mgus2[sample(nrow(mgus2), 500), ]
exit <- ifelse(m$pstat == 1, m$ptime, m$futime)
fl <- flchain[flchain$futime > 0, ][sample(7800, 500), ]
nw <- nwtco[nwtco$rel == 1 | nwtco$in.subcohort, ][sample(1154, 500), ]
studies <- list(
  mgus2 = data.frame(time = 12 * m$age + exit, status = m$pstat, entry = 12 * m$age, site = m$sex,
                     w = 1 + m$id %% 3 / 2, rival = (1 - m$pstat) * m$death, g1 = m$dxyr,
                     g2 = m$age > 70, a = m$hgb, b = m$mspike, f = cut(m$creat, c(0, 1, 1.3, 30))),
  flchain = data.frame(time = fl$age + ceiling(fl$futime / 91.3) / 4, status = fl$death,
                       entry = fl$age, site = fl$sex, w = round(runif(500, 1, 4), 1), rival = 0,
                       g1 = fl$sample.yr, g2 = fl$kappa > 1.3, a = fl$lambda, b = fl$creatinine,
                       f = cut(fl$flc.grp, c(0, 3, 7, 10))),
  nwtco = data.frame(time = nw$edrel, status = nw$rel, entry = 0, site = nw$study,
                     w = ifelse(nw$rel == 1, 1, 3457 / 583), rival = 0, g1 = nw$age,
                     g2 = nw$instit == 2, a = nw$histol, b = nw$seqno, f = paste("stage", nw$stage)),
  pbc = data.frame(time = pbc$time, status = 1 * (pbc$status == 2), entry = 0, site = pbc$sex,
                   w = 1 + pbc$id %% 4, rival = 1 * (pbc$status == 1), g1 = round(pbc$age, 2),
                   g2 = pbc$edema > 0, a = pbc$bili, b = pbc$chol,
                   f = ifelse(is.na(pbc$stage), NA, paste("stage", pmax(pbc$stage, 2)))))
parts <- list(mgus2 = c("strata", "entry", "given", "competing"),
              flchain = c("strata", "entry", "weights", "given"),
              nwtco = c("strata", "weights", "given"),
              pbc = c("strata", "given", "competing"))

# The rows that coxph is given, with their weights in `wt`.
rows_for <- function(d, has) {
  d$id <- seq_len(nrow(d)); d$wt <- if (has("weights")) d$w else 1
  if (!has("entry")) d$entry <- -1
  if (!has("strata")) d$site <- "all"
  if (!has("competing")) return(d)
  d$state <- factor(d$status + 2 * d$rival, 0:2)
  do.call(rbind, lapply(split(d, d$site), function(s) {
    s <- finegray(Surv(entry, time, state) ~ ., s, id = id, etype = "1", na.action = na.pass)
    transform(s, entry = fgstart, time = fgstop, status = fgstatus, wt = fgwt)
  }))
}
cox <- function(d, terms, robust, ...) {
  formula <- reformulate(c(terms, "strata(site)"), "Surv(entry, time, status)")
  coxph(formula, d, weights = wt, id = id, robust = robust, control = tight, ...)
}

gains <- residuals <- centres <- ratios <- list()
for (name in names(studies)) {
  d <- studies[[name]]
  save_csv(d, paste0("study_", name, ".csv"))
  choices <- expand.grid(rep(list(c(FALSE, TRUE)), length(parts[[name]])))
  for (i in seq_len(nrow(choices))) {
    chosen <- parts[[name]][unlist(choices[i, ])]
    has <- function(part) part %in% chosen
    key <- data.frame(study = name, design = paste(c("plain", chosen), collapse = " "))
    d$thirds <- cut(d$b, c(-Inf, quantile(d$b, 1:2 / 3, na.rm = TRUE), Inf))
    if (has("strata")) {  # each large stratum has its own thirds
      pool <- ifelse(table(d$site)[as.character(d$site)] >= 30, as.character(d$site), "small")
      d$thirds <- factor(ave(d$b, pool, FUN = function(b) {
        findInterval(b, quantile(b, 1:2 / 3, na.rm = TRUE), left.open = TRUE)
      }))
    }
    rows <- rows_for(d, has)
    if (anyNA(rows$wt)) next  # finegray divides 0 by 0 where a risk set empties
    given <- if (has("given")) c("g1", "g2")
    robust <- has("weights") || has("competing")
    for (x in c("a", "b", "f")) {
      own <- rows[!is.na(rows[[x]]), ]
      fit <- cox(own, c(x, given), robust)
      base <- if (has("given")) cox(own, given, FALSE)$loglik[2] else fit$loglik[1]
      gains[[length(gains) + 1]] <- cbind(key, feature = x, gain = fit$loglik[2] - base,
                                          beta = coef(fit)[1], error = sqrt(vcov(fit)[1, 1]))
    }
    interval <- summary(cox(rows[!is.na(rows$b), ], c("thirds", given), robust))$conf.int[1:2, -2]
    ratios[[length(ratios) + 1]] <- cbind(key, setNames(data.frame(interval, row.names = NULL),
                                                        c("hazard_ratio", "hr_lower", "hr_upper")))
    if (has("given")) next
    null <- residuals(cox(rows, NULL, FALSE, ties = "breslow"), type = "martingale")
    by_row <- tapply(null * rows$wt, factor(rows$id, seq_len(nrow(d))), sum, default = 0)
    if (length(chosen) != 2) residuals[[length(residuals) + 1]] <- cbind(key, t(head(by_row, 60)))
    if (has("strata")) next
    d$id <- seq_len(nrow(d)); d$wt <- if (has("weights")) d$w else 1
    d$start <- if (has("entry")) d$entry else -1
    for (group in 0:3) {
      s <- if (group) d[which(as.integer(d$thirds) == group), ] else d
      if (has("competing")) {
        curve <- survfit(Surv(start, time, factor(status + 2 * rival, 0:2)) ~ 1, s, id = id)
        found <- c(curve$time[which(curve$pstate[, 2] >= 0.05)[1]], NA, NA)
      } else if (has("weights")) {
        found <- unlist(quantile(survfit(Surv(start, time, status) ~ 1, s, weights = wt, id = id,
                                         robust = TRUE), 0.1))
      } else found <- unlist(quantile(survfit(Surv(start, time, status) ~ 1, s), 0.1))
      centres[[length(centres) + 1]] <- cbind(key, group, tau = if (has("competing")) 0.05 else 0.1,
                                              quantile = found[1], lower = found[2], upper = found[3])
    }
  }
}
for (table in c("gains", "residuals", "centres", "ratios")) {
  save_csv(do.call(rbind, get(table)), paste0("design_", table, ".csv"))
}

test <- survdiff(Surv(time, status) ~ a + strata(site), studies$nwtco)
curve <- survfit(Surv(time, factor(status + 2 * rival, 0:2)) ~ 1, studies$pbc)
at <- summary(curve, times = c(1000, 2000, 3000))
save_csv(data.frame(excess = rowSums(test$obs - test$exp)[2],
                    site_chisq = survdiff(Surv(time, status) ~ site, studies$pbc)$chisq,
                    time = at$time, incidence = at$pstate[, 2], error = at$std.err[, 2]),
         "design_curves.csv")
save_csv(lung[c("time", "status", "sex", "age", "ph.ecog")], "study_lung.csv")
