"""The works that a report may cite, by the words that cite them."""

REFERENCES = {
    "Barnard and Rubin 1999": (
        "Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation. "
        "Biometrika 86, 948-955."
    ),
    "Bell and McCaffrey 2002": (
        "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression with "
        "multi-stage samples. Survey Methodology 28, 169-181."
    ),
    "Benjamini and Hochberg 1995": (
        "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and powerful "
        "approach to multiple testing. Journal of the Royal Statistical Society B 57, 289-300."
    ),
    "Brockhoff et al. 2015": (
        "Brockhoff, P. B., Schlich, P. and Skovgaard, I. (2015). Taking individual scaling differences into account "
        "by analyzing profile data with the mixed assessor model. Food Quality and Preference 39, 156-166."
    ),
    "Carpenter et al. 2013": (
        "Carpenter, J. R., Roger, J. H. and Kenward, M. G. (2013). Analysis of longitudinal trials with protocol "
        "deviation: a framework for relevant, accessible assumptions, and inference via multiple imputation. Journal "
        "of Biopharmaceutical Statistics 23, 1352-1371."
    ),
    "Cullis et al. 2006": (
        "Cullis, B. R., Smith, A. B. and Coombes, N. E. (2006). On the design of early generation variety trials "
        "with correlated data. Journal of Agricultural, Biological, and Environmental Statistics 11, 381-393."
    ),
    "Dunn and Smyth 1996": (
        "Dunn, P. K. and Smyth, G. K. (1996). Randomized quantile residuals. Journal of Computational and Graphical "
        "Statistics 5, 236-244."
    ),
    "Dunnett 1955": (
        "Dunnett, C. W. (1955). A multiple comparison procedure for comparing several treatments with a control. "
        "Journal of the American Statistical Association 50, 1096-1121."
    ),
    "Fai and Cornelius 1996": (
        "Fai, A. H.-T. and Cornelius, P. L. (1996). Approximate F-tests of multiple degree of freedom hypotheses in "
        "generalized least squares analyses of unbalanced split-plot experiments. Journal of Statistical Computation "
        "and Simulation 54, 363-378."
    ),
    "Henderson 1975": (
        "Henderson, C. R. (1975). Best linear unbiased estimation and prediction under a selection model. "
        "Biometrics 31, 423-447."
    ),
    "Holm 1979": (
        "Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of "
        "Statistics 6, 65-70."
    ),
    "Kenward and Roger 1997": (
        "Kenward, M. G. and Roger, J. H. (1997). Small sample inference for fixed effects from restricted maximum "
        "likelihood. Biometrics 53, 983-997."
    ),
    "Kramer 1956": (
        "Kramer, C. Y. (1956). Extension of multiple range tests to group means with unequal numbers of "
        "replications. Biometrics 12, 307-310."
    ),
    "Kuznetsova et al. 2017": (
        "Kuznetsova, A., Brockhoff, P. B. and Christensen, R. H. B. (2017). lmerTest package: tests in linear mixed "
        "effects models. Journal of Statistical Software 82(13)."
    ),
    "Li et al. 1991": (
        "Li, K.-H., Raghunathan, T. E. and Rubin, D. B. (1991). Large-sample significance levels from multiply "
        "imputed data using moment-based statistics and an F reference distribution. Journal of the American "
        "Statistical Association 86, 1065-1073."
    ),
    "Liang and Zeger 1986": (
        "Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear models. "
        "Biometrika 73, 13-22."
    ),
    "Mancl and DeRouen 2001": (
        "Mancl, L. A. and DeRouen, T. A. (2001). A covariance estimator for GEE with improved small-sample "
        "properties. Biometrics 57, 126-134."
    ),
    "Patterson and Thompson 1971": (
        "Patterson, H. D. and Thompson, R. (1971). Recovery of inter-block information when block sizes are unequal. "
        "Biometrika 58, 545-554."
    ),
    "Piepho 2004": (
        "Piepho, H.-P. (2004). An algorithm for a letter-based representation of all pairwise comparisons. Journal "
        "of Computational and Graphical Statistics 13, 456-466."
    ),
    "Pinheiro and Bates 1995": (
        "Pinheiro, J. C. and Bates, D. M. (1995). Approximations to the log-likelihood function in the nonlinear "
        "mixed-effects model. Journal of Computational and Graphical Statistics 4, 12-35."
    ),
    "Satterthwaite 1946": (
        "Satterthwaite, F. E. (1946). An approximate distribution of estimates of variance components. Biometrics "
        "Bulletin 2, 110-114."
    ),
    "Wolbers et al. 2022": (
        "Wolbers, M., Noci, A., Delmar, P., Gower-Page, C., Yiu, S. and Bartlett, J. W. (2022). Standard and "
        "reference-based conditional mean imputation. Pharmaceutical Statistics 21, 1246-1257."
    ),
}

# What follows "adjusted by".
ADJUSTMENTS = {
    "tukey": "the Tukey-Kramer method (Kramer 1956)",
    "dunnett": "Dunnett's method (Dunnett 1955)",
    "mvt": "the multivariate t distribution",
    "bonferroni": "Bonferroni's method",
    "sidak": "Sidak's method",
    "holm": "Holm's method (Holm 1979)",
    "fdr": "the false discovery rate (Benjamini and Hochberg 1995)",
}


def adjusted_by(method: str) -> str:
    return "not adjusted" if method == "none" else f"adjusted by {ADJUSTMENTS.get(method, method)}"


def cited_in(text: str) -> list[str]:
    return sorted(reference for citation, reference in REFERENCES.items() if citation in text)
