"""The small, seeded studies that program 5 analyses. Do not edit them to suit a later release."""

import numpy as np
import pandas as pd

import qascreen as qa

GENES = [f"x{number}" for number in range(1, 15)]
NUMBERS = [*GENES, "tied", "patchy", "rare", "snp", "dosage"]
TERMS = " + ".join([*NUMBERS, "grade"])
SETS = {
    "early": ["g0", "g1", "g2", "g3"],
    "signed": {"g4": 1, "g50": -1, "g51": 1},
    "null": ["g60", "g61", "g62", "absent"],
    "too small": ["g70"],
}


def on_grid(values, bits=14):
    """Round to a binary grid, so that every processor draws the same study and it packs well."""
    return np.round(values * 2**bits) / 2**bits


def features(random, n):
    data = pd.DataFrame(random.normal(size=(n, len(GENES))), columns=GENES)
    data["x4"] = 0.95 * data.x1 + 0.3 * data.x4  # a stand-in for x1
    data["x5"] = np.exp(data.x5)  # skewed
    data = on_grid(data)
    data["tied"] = np.round(2 * random.normal(size=n))
    data["patchy"] = on_grid(random.normal(size=n))
    data["patchy"] = data["patchy"].mask(random.uniform(size=n) < 0.15)
    data["rare"] = (random.uniform(size=n) < 0.05) * 1
    data["snp"] = random.binomial(2, 0.3, n)
    data["dosage"] = on_grid(np.clip(random.binomial(2, 0.4, n) + random.normal(0, 0.05, n), 0, 2))
    data["grade"] = random.choice(["I", "II", "III"], n)
    return data


def cohort(seed=0, n=200):
    """Draw 20 features of every type, and a column for every outcome and design."""
    random = np.random.RandomState(seed)  # its stream is frozen
    data = features(random, n)
    data["age"] = on_grid(60 + 8 * random.normal(size=n) + 3 * data.x3)
    data["sex"] = random.choice(["female", "male"], n)
    data["site"] = random.choice(["north", "south"], n)
    data["arm"] = random.choice(["drug", "placebo"], n)
    data["regimen"] = random.choice(["a", "b", "c"], n)
    data["dose"] = on_grid(random.uniform(0, 10, n))
    data["w"] = random.choice([1.0, 2.0, 3.5], n)
    data["family"] = np.arange(n) // 2

    risk = 0.8 * data.x1 + 0.5 * data.x2**2 - 0.6 * data.x3 + 0.5 * data.snp - 1
    risk += 0.5 * (data.grade == "III") + 0.03 * (data.age - 60)
    risk += 0.9 * data.x6 * (data.arm == "drug")
    life = random.exponential(size=n) * np.exp(-risk)
    end = random.uniform(0.2, 6, n)
    data["time"] = on_grid(np.minimum(life, end), bits=24)
    data["status"] = (life <= end) * 1
    data["months"] = np.ceil(6 * data.time)  # heavily tied
    data["cause"] = data.status * random.choice([1, 1, 1, 2], n)
    data["entry"] = on_grid(data.time * random.uniform(-1, 0.5, n).clip(0), bits=24)
    data["y"] = on_grid(risk + random.normal(size=n) * np.exp(0.4 * data.x7), bits=20)
    data["case"] = (data.y > 0.3) * 1
    return data


def spells(seed=0):
    """Split each subject's follow-up into two rows, of which the first may end in an event."""
    data = cohort(seed, n=120).assign(subject=np.arange(120))
    middle = data.time / 2
    first = data.assign(entry=0.0, time=middle, status=data.case)
    second = data.assign(entry=middle)
    return pd.concat([first, second], ignore_index=True)


def wide(seed=0, n=120):
    """Draw enough features for q-values to learn weights, and effects a prior. Twenty act early."""
    random = np.random.RandomState(seed)
    life = random.exponential(size=n)
    end = random.uniform(0, 4, n)
    genes = random.normal(size=(n, 110)) + np.outer(life < 0.3, np.arange(110) < 20)
    data = pd.DataFrame(on_grid(genes, bits=8)).add_prefix("g")
    return data.assign(time=on_grid(np.minimum(life, end), bits=24), status=(life <= end) * 1)


def tall(seed=0):
    """Draw enough rows to reach the short cuts that large studies take."""
    return cohort(seed, n=12_000)


def matrix(seed=0):
    return cohort(seed)[NUMBERS].to_numpy(float)


def survival(seed=0):
    data = cohort(seed)
    return qa.Surv(data.time, data.status)


def aligned(seed=0):
    """Join genes in rows to a clinical table that has another order and lacks five patients."""
    data = cohort(seed, n=120).rename(index=lambda row: f"P{seed}-{row}")
    genes = data[GENES].rename(index=lambda patient: f"{patient}-01").T
    clinical = data[["time", "status", "grade"]][:4:-1]
    return qa.align(genes, clinical, ids=lambda sample: sample[:-3])


def set_scores(seed=0, **options):
    return qa.gene_sets(wide(seed), SETS, min_size=2, **options)
