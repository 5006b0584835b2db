# R's answers for estimates(scale = "raw"). Run it in this folder: Rscript make_second_look.R
suppressMessages(library(survival))
d <- read.csv("estimates_data.csv")
d$marker <- exp(d$age / 2 + d$x / 3 + sin(seq_len(nrow(d))))
d$z <- as.numeric(scale(d$marker))
d$w <- 1 + seq_len(nrow(d)) %% 3
d$other <- d$status == 0 & d$case == 1
d$event <- factor(d$status + 2 * d$other)
d$size <- d$time + d$age
out <- list()
keep <- function(what, group, value, error = NA) out[[length(out) + 1]] <<- data.frame(what, group, value, error)
term <- function(what, fit, group = "all", name = "z") keep(what, group, coef(fit)[[name]], sqrt(vcov(fit)[name, name]))
tight <- glm.control(epsilon = 1e-12)

fits <- list(
  plain = function(d) coxph(Surv(time, status) ~ z, d),
  given = function(d) coxph(Surv(time, status) ~ age + factor(site) + z, d),
  strata = function(d) coxph(Surv(time, status) ~ age + z + strata(site), d),
  entry = function(d) coxph(Surv(entry, time, status) ~ age + z, d),
  weights = function(d) coxph(Surv(time, status) ~ age + z, d, weights = w, robust = TRUE),
  cluster = function(d) coxph(Surv(time, status) ~ age + z, d, cluster = set),
  glm = function(d) glm(case ~ age + z, binomial, d, control = tight),
  lm = function(d) lm(size ~ age + z, d)
)
for (what in names(fits)) {
  term(what, fits[[what]](d))
  for (sex in 0:1) term(what, fits[[what]](d[d$sex == sex, ]), sex)
  if (!what %in% c("glm", "lm")) {
    later <- d[d$time > 0.3, ]
    term(paste(what, "landmark"), fits[[what]](transform(later, entry = pmax(entry, 0.3))))
    for (sex in 0:1) term(paste(what, "landmark"), fits[[what]](transform(later[later$sex == sex, ], entry = pmax(entry, 0.3))), sex)
  }
}
term("interaction", coxph(Surv(time, status) ~ age + z * case, d), name = "z:case")
d$id <- seq_len(nrow(d))
long <- finegray(Surv(time, event) ~ age + z + id, d, etype = 1)
term("competing", coxph(Surv(fgstart, fgstop, fgstatus) ~ age + z, long, weights = fgwt, cluster = id))

# Whether the sexes differ is the test of a product, in a model where all else differs too.
differ <- function(what, fit) keep(what, "differ", 2 * pnorm(-abs(coef(fit)[["z:sex"]]) / sqrt(vcov(fit)["z:sex", "z:sex"])))
differ("plain", coxph(Surv(time, status) ~ z + z:sex + strata(sex), d))
differ("cluster", coxph(Surv(time, status) ~ z + age + z:sex + age:sex + strata(sex), d, cluster = set))
differ("glm", glm(case ~ (z + age) * sex, binomial, d, control = tight))

both <- coxph(Surv(time, status) ~ z + x, d)
term("together", both, "marker")
term("together", both, "x", "x")
write.csv(do.call(rbind, out), "second_look_answers.csv", row.names = FALSE)
