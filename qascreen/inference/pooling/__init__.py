"""Join the screens of several cohorts, from summaries that hold no patient.

| module | its part |
| --- | --- |
| `cohort_summary` | what a hospital sends, made from the next four |
| `cohort_analysis` | what its screen asked, and of how many subjects |
| `coding` | how it codes each feature |
| `cohort_ratios`, `profiles` | each feature's ratio and, if events are few, its likelihood |
| `members` | lines the summaries up, feature by feature |
| `mismatches` | notices for cohorts that do not belong together |
| `pooled_tests` | adds up their tests |
| `ratios`, `estimates` | pool their ratios, and tabulate them |
| `replication`, `rescreening` | test a pool's list in one more cohort |
"""
