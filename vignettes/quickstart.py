"""Find the genes that move the 0.4-quantile of survival in 160 lymphoma patients."""

import qascreen as qa

fit = qa.screen("Surv(time, status) ~ .", qa.datasets.load_dlbcl("train"), tau=0.4)
print(fit.summary())
print("\nKept:", ", ".join(fit.predict_set()))

fit.plot().figure.savefig("quickstart.png", dpi=150)
print("\nThe plot is in quickstart.png.")
