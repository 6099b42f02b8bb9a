# Sample size: how many patients give 90% power at the last visit, if two in five drop out?
# Data: a layout of five patients in each arm, with the means that the protocol expects. Visits after dropout have no row.
data: ../data/layout.csv
formula: expected ~ arm * week
factors: [week]
residual: {structure: ar1, subject: id, time: week}
hold: [{group: Residual, value: 25}, {group: Residual, term: rho, value: 0.7}]
analyses:
  anova: false
  lsmeans: false
  contrasts: {name: primary, term: arm, levels: {Drug: 1, Placebo: -1}, at: {week: 8}}
  power: {of: id, target: 0.9}
