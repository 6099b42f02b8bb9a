# A germination trial: seeds out of those sown, in dishes that differ more than chance allows.
# With few blocks, REML and Satterthwaite's df keep the tests at their level. Data: simulated for lmmcli.
data: ../data/germination.csv
formula: germinated ~ treatment + (1 | shelf)
family: beta-binomial
trials: sown
method: reml
ddf: satterthwaite
analyses:
  lsmeans: {terms: treatment, letters: tukey}
  differences: {term: treatment, control: none}
