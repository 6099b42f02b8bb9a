# A three-period cross-over with two missed visits, and a one-sided test against a margin.
# Data: simulated for lmmcli.
data: ../data/crossover.csv
formula: Pressure ~ Period + Treatment + (1 | Patient)
factors:
  Period: null
  Treatment: {levels: [Placebo, Low, High]}
ddf: kenward-roger
analyses:
  differences:
    - {name: any effect, term: Treatment, control: Placebo}
    - {name: at least 2 lower, term: Treatment, control: Placebo, alternative: less, margin: -2}
