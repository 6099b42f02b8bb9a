# The right answers for generalised models, from glmmTMB 1.1.14, lme4 2.0.6, ordinal, car and emmeans 2.0.4.
# tests/answers.py says how they are compared.
beta:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: cover ~ habitat + season + x + (1 | site)
    family: beta
  tables:
    fit:
      - {n_obs: 216, minus2loglik: -251.624091, aic: -237.624091, converged: true}
    coefficients:
      - {term: (Intercept), estimate: -0.293438654, std_error: 0.243729726}
      - {term: 'habitat[marsh]', estimate: 0.140300493, std_error: 0.332538884}
      - {term: 'habitat[wood]', estimate: 0.399161282, std_error: 0.338655224}
      - {term: 'season[wet]', estimate: 0.179052054, std_error: 0.0770408672}
      - {term: x, estimate: 0.336448969, std_error: 0.0398634318}
    variance:
      - {group: site, term: (Intercept), estimate: 0.694992765}
    family_parameters:
      - {part: dispersion, term: (Intercept), estimate: 2.82849312, std_error: 0.104538487}
beta_binomial:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: eaten ~ habitat + season + x + (1 | site)
    family: beta-binomial
    trials: size
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 1129.85658, aic: 1143.85658, converged: true}
    coefficients:
      - {term: (Intercept), estimate: -0.617871059, std_error: 0.249143275}
      - {term: 'habitat[marsh]', estimate: 0.176672015, std_error: 0.324679096}
      - {term: 'habitat[wood]', estimate: 0.739001997, std_error: 0.329127682}
      - {term: 'season[wet]', estimate: 0.422918458, std_error: 0.147894217}
      - {term: x, estimate: 0.405836786, std_error: 0.0786630737}
    variance:
      - {group: site, term: (Intercept), estimate: 0.515524999}
    family_parameters:
      - {part: dispersion, term: (Intercept), estimate: 1.65056463, std_error: 0.148659479}
cbpp:
  # glmmTMB, and glmer to 0.002.
  spec:
    data: cbpp.csv
    formula: incidence ~ period + (1 | herd)
    family: binomial
    trials: size
    factors: [period]
  tables:
    fit:
      - {n_obs: 56, minus2loglik: 184.052564, aic: 194.052564, converged: true}
    coefficients:
      - {term: (Intercept), estimate: -1.39853214, std_error: 0.232471994}
      - {term: 'period[2]', estimate: -0.992332735, std_error: 0.306642497}
      - {term: 'period[3]', estimate: -1.12867208, std_error: 0.326637848}
      - {term: 'period[4]', estimate: -1.58031389, std_error: 0.427436575}
    variance:
      - {group: herd, term: (Intercept), estimate: 0.412499768}
cloglog:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: seen ~ habitat + season + x + (1 | site)
    family: binomial
    link: cloglog
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 273.497051, aic: 285.497051, converged: true}
    coefficients:
      - {term: (Intercept), estimate: -1.1557928, std_error: 0.357767122}
      - {term: 'habitat[marsh]', estimate: 0.700467469, std_error: 0.438572887}
      - {term: 'habitat[wood]', estimate: 0.420985552, std_error: 0.44207494}
      - {term: 'season[wet]', estimate: 0.133092746, std_error: 0.240573422}
      - {term: x, estimate: -0.00413739592, std_error: 0.124056122}
    variance:
      - {group: site, term: (Intercept), estimate: 0.682195102}
compare_families:
  # glmmTMB. The Poisson fit is far too sure of itself.
  spec:
    data: survey.csv
    formula: mites ~ habitat + season + x + (1 | site)
    family: poisson
    analyses: {compare: {models: {wider: {formula: "mites ~ habitat + season + x + (1 | site)", family: negative-binomial}}}}
  warnings: [overdispersed]
  tables:
    compare:
      - {name: model, aic: 2375.96702}
      - {name: wider, aic: 1419.40248}
dispersion_model:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: mites ~ habitat + season + x + (1 | site)
    family: negative-binomial
    dispersion: ~ season
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 1405.24208, aic: 1421.24208, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 1.59397337, std_error: 0.254241497}
      - {term: 'habitat[marsh]', estimate: 0.236864914, std_error: 0.331031568}
      - {term: 'habitat[wood]', estimate: 0.341588195, std_error: 0.336456482}
      - {term: 'season[wet]', estimate: 0.527886902, std_error: 0.139310336}
      - {term: x, estimate: 0.123528719, std_error: 0.0686523137}
    variance:
      - {group: site, term: (Intercept), estimate: 0.567006585}
    family_parameters:
      - {part: dispersion, term: (Intercept), estimate: 0.503445508, std_error: 0.199852193}
      - {part: dispersion, term: 'season[wet]', estimate: -0.110406209, std_error: 0.276050235}
event:
  # glmmTMB, for the other level.
  spec:
    data: survey.csv
    formula: seen ~ habitat + season + x + (1 | site)
    family: binomial
    event: "no"
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 274.238056, aic: 286.238056, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 0.983313744, std_error: 0.483836023}
      - {term: 'habitat[marsh]', estimate: -0.914476177, std_error: 0.609700512}
      - {term: 'habitat[wood]', estimate: -0.571759416, std_error: 0.607282279}
      - {term: 'season[wet]', estimate: -0.2157807, std_error: 0.338050968}
      - {term: x, estimate: -0.0518368767, std_error: 0.171715248}
    variance:
      - {group: site, term: (Intercept), estimate: 1.35106626}
few_groups:
  # glmmTMB. Twelve tanks are too few for a z test of diet.
  spec:
    data: tanks.csv
    formula: hatched ~ diet + (1 | tank)
    family: binomial
    trials: eggs
  warnings: [few_groups]
  tables:
    fit:
      - {n_obs: 60, minus2loglik: 337.053367, aic: 345.053367, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 0.0628421903, std_error: 0.225454617}
      - {term: 'diet[B]', estimate: 0.756563689, std_error: 0.319588798}
      - {term: 'diet[C]', estimate: -0.436394579, std_error: 0.318706673}
    variance:
      - {group: tank, term: (Intercept), estimate: 0.181461163}
fractions_as_counts:
  # Counts are whole numbers.
  spec:
    data: survey.csv
    formula: mass ~ habitat + season + x + (1 | site)
    family: poisson
  refusal: [mass, whole]
gamma:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: mass ~ habitat + season + x + (1 | site)
    family: gamma
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 503.657003, aic: 517.657003, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 0.0108381757, std_error: 0.119521172}
      - {term: 'habitat[marsh]', estimate: 0.0799165479, std_error: 0.153891491}
      - {term: 'habitat[wood]', estimate: 0.464595014, std_error: 0.154614407}
      - {term: 'season[wet]', estimate: 0.417132081, std_error: 0.0762782343}
      - {term: x, estimate: 0.271680838, std_error: 0.0396437242}
    variance:
      - {group: site, term: (Intercept), estimate: 0.105086292}
    family_parameters:
      - {part: dispersion, term: (Intercept), estimate: 1.35047447, std_error: 0.101322804}
gamma_hurdle:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: catch ~ habitat + season + x + (1 | site)
    family: gamma
    zeros: {model: hurdle}
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 624.839204, aic: 640.839204, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 0.0518454504, std_error: 0.139110483}
      - {term: 'habitat[marsh]', estimate: -0.0081536474, std_error: 0.170975652}
      - {term: 'habitat[wood]', estimate: 0.435805808, std_error: 0.176676403}
      - {term: 'season[wet]', estimate: 0.408373815, std_error: 0.101169412}
      - {term: x, estimate: 0.265258762, std_error: 0.049365785}
    variance:
      - {group: site, term: (Intercept), estimate: 0.104248327}
    family_parameters:
      - {part: zeros, term: (Intercept), estimate: -0.672385189, std_error: 0.143845884}
      - {part: dispersion, term: (Intercept), estimate: 1.25800785, std_error: 0.130374044}
grouseticks:
  # glmmTMB. A random level for each row is a sound model of counts.
  spec:
    data: grouseticks.csv
    formula: TICKS ~ YEAR + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)
    family: poisson
    factors: [YEAR]
  tables:
    fit:
      - {n_obs: 403, minus2loglik: 1780.54266, aic: 1794.54266, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 0.372781694, std_error: 0.196373524}
      - {term: 'YEAR[96]', estimate: 1.18041017, std_error: 0.238127469}
      - {term: 'YEAR[97]', estimate: -0.978695513, std_error: 0.262788514}
      - {term: scale(HEIGHT), estimate: -0.854347078, std_error: 0.123636283}
    variance:
      - {group: BROOD, term: (Intercept), estimate: 0.56255052}
      - {group: INDEX, term: (Intercept), estimate: 0.293231829}
      - {group: LOCATION, term: (Intercept), estimate: 0.279544801}
hurdle:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: nests ~ habitat + season + x + (1 | site)
    family: poisson
    zeros: {model: hurdle, formula: ~ season}
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 884.092641, aic: 900.092641, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 0.864071649, std_error: 0.172864146}
      - {term: 'habitat[marsh]', estimate: -0.0585837279, std_error: 0.221598133}
      - {term: 'habitat[wood]', estimate: 0.786588877, std_error: 0.21051722}
      - {term: 'season[wet]', estimate: 0.424581194, std_error: 0.0966689646}
      - {term: x, estimate: 0.305527173, std_error: 0.0440896885}
    variance:
      - {group: site, term: (Intercept), estimate: 0.219608014}
    family_parameters:
      - {part: zeros, term: (Intercept), estimate: -0.093526058, std_error: 0.193558748}
      - {part: zeros, term: 'season[wet]', estimate: -1.46184463, std_error: 0.318131542}
inflated:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: nests ~ habitat + season + x + (1 | site)
    family: poisson
    zeros: {formula: ~ season}
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 885.654863, aic: 901.654863, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 0.891603812, std_error: 0.172156632}
      - {term: 'habitat[marsh]', estimate: -0.133174148, std_error: 0.225244152}
      - {term: 'habitat[wood]', estimate: 0.763692803, std_error: 0.211883112}
      - {term: 'season[wet]', estimate: 0.416078398, std_error: 0.0958872561}
      - {term: x, estimate: 0.301437644, std_error: 0.0432659891}
    variance:
      - {group: site, term: (Intercept), estimate: 0.226858767}
    family_parameters:
      - {part: zeros, term: (Intercept), estimate: -0.313836544, std_error: 0.221358596}
      - {part: zeros, term: 'season[wet]', estimate: -1.45647119, std_error: 0.36849226}
laplace_rough:
  # Here Laplace's approximation moves the estimates by a good part of a standard error.
  spec:
    data: clinic.csv
    formula: cured ~ arm + visit + (1 | id)
    family: binomial
  warnings: [laplace_rough]
likelihood_ratio:
  # glmmTMB without each term's sum-coded columns, as afex does; glm() for the random term.
  spec:
    data: survey.csv
    formula: birds ~ habitat * season + x + offset(log(hours)) + (1 | site)
    family: poisson
    analyses: {anova: {test: likelihood-ratio}, ranova: true}
  tables:
    anova:
      - {type: 3, term: habitat, chi_sq: 8.8136138, num_df: 2, p: 0.0121940531}
      - {type: 3, term: season, chi_sq: 29.9486387, num_df: 1, p: 4.43643254e-08}
      - {type: 3, term: x, chi_sq: 47.396749, num_df: 1, p: 5.79787625e-12}
      - {type: 3, term: 'habitat:season', chi_sq: 1.18993014, num_df: 2, p: 0.551581833}
    ranova:
      - {group: site, term: (Intercept), chi_sq: 85.5222942}
more_than_trials:
  # More events than trials.
  spec:
    data: survey.csv
    formula: size ~ habitat + season + x + (1 | site)
    family: binomial
    trials: dead
  refusal: [size, dead]
negative_binomial:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: mites ~ habitat + season + x + (1 | site)
    family: negative-binomial
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 1405.40248, aic: 1419.40248, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 1.59910365, std_error: 0.255021565}
      - {term: 'habitat[marsh]', estimate: 0.238864399, std_error: 0.331429488}
      - {term: 'habitat[wood]', estimate: 0.338407709, std_error: 0.337004319}
      - {term: 'season[wet]', estimate: 0.518645499, std_error: 0.137849828}
      - {term: x, estimate: 0.128008213, std_error: 0.0679556342}
    variance:
      - {group: site, term: (Intercept), estimate: 0.569683505}
    family_parameters:
      - {part: dispersion, term: (Intercept), estimate: 0.441669077, std_error: 0.125431776}
negative_binomial_linear:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: mites ~ habitat + season + x + (1 | site)
    family: negative-binomial-linear
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 1450.73351, aic: 1464.73351, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 1.9243644, std_error: 0.206197498}
      - {term: 'habitat[marsh]', estimate: 0.115754869, std_error: 0.251872025}
      - {term: 'habitat[wood]', estimate: 0.161676278, std_error: 0.254560531}
      - {term: 'season[wet]', estimate: 0.386700171, std_error: 0.119532587}
      - {term: x, estimate: 0.170921276, std_error: 0.0624425053}
    variance:
      - {group: site, term: (Intercept), estimate: 0.291868274}
    family_parameters:
      - {part: dispersion, term: (Intercept), estimate: 2.10760902, std_error: 0.138715485}
no_random_term:
  # glm().
  spec:
    data: survey.csv
    formula: seen ~ habitat + x
    family: binomial
  warnings: []
  tables:
    fit:
      - {minus2loglik: 289.864401}
    coefficients:
      - {term: (Intercept), estimate: -0.711845766, std_error: 0.254763628}
      - {term: 'habitat[marsh]', estimate: 0.729228957, std_error: 0.350284102}
      - {term: 'habitat[wood]', estimate: 0.468753873, std_error: 0.347146181}
      - {term: x, estimate: 0.0327399238, std_error: 0.144712211}
ordinal_logit:
  # ordinal::clmm.
  spec:
    data: survey.csv
    formula: damage ~ habitat + season + x + (1 | site)
    family: ordinal
    link: logit
    factors: {damage: {levels: [none, mild, clear, severe]}}
  tables:
    fit:
      - {minus2loglik: 551.192239}
    coefficients:
      - {term: 'habitat[marsh]', estimate: [-0.1348828116, -0.1315573146], std_error: [0.5525867549, 0.5559122519]}
      - {term: 'habitat[wood]', estimate: [0.6222414446, 0.6256174538], std_error: [0.560980196, 0.5643562052]}
      - {term: 'season[wet]', estimate: [0.6808060889, 0.6825161369], std_error: [0.2841529789, 0.2858630269]}
      - {term: x, estimate: [0.4956647926, 0.4965849459], std_error: [0.1528988124, 0.1538189657]}
    family_parameters:
      - {part: threshold, term: none|mild, estimate: [-0.5416615195, -0.5390460579], std_error: [0.4346025487, 0.4372180103]}
      - {part: threshold, term: mild|clear, estimate: [0.9747195483, 0.9773616018], std_error: [0.4390212328, 0.4416632863]}
      - {part: threshold, term: clear|severe, estimate: [2.201694255, 2.204500219], std_error: [0.4662576825, 0.4690636465]}
ordinal_probit:
  # ordinal::clmm.
  spec:
    data: survey.csv
    formula: damage ~ habitat + season + x + (1 | site)
    family: ordinal
    link: probit
    factors: {damage: {levels: [none, mild, clear, severe]}}
  tables:
    fit:
      - {minus2loglik: 549.35903}
    coefficients:
      - {term: 'habitat[marsh]', estimate: [-0.07120471271, -0.06920711117], std_error: [0.3319347901, 0.3339323916]}
      - {term: 'habitat[wood]', estimate: [0.384524979, 0.3865459215], std_error: [0.3358132803, 0.3378342228]}
      - {term: 'season[wet]', estimate: [0.390467557, 0.3914747399], std_error: [0.1673602257, 0.1683674086]}
      - {term: x, estimate: [0.289657227, 0.2901806102], std_error: [0.08696883406, 0.08749221721]}
    family_parameters:
      - {part: threshold, term: none|mild, estimate: [-0.3220186529, -0.3204425185], std_error: [0.2619010037, 0.2634771381]}
      - {part: threshold, term: mild|clear, estimate: [0.5819553787, 0.5835396744], std_error: [0.2632571358, 0.2648414315]}
      - {part: threshold, term: clear|severe, estimate: [1.307954896, 1.309610209], std_error: [0.2750577159, 0.2767130282]}
ordinal_unordered:
  # Words have no order of their own.
  spec:
    data: survey.csv
    formula: damage ~ habitat + season + x + (1 | site)
    family: ordinal
  refusal: [levels]
population_means:
  # glmmTMB's fit, averaged over the rows and integrated over the sites; the delta method in all parameters.
  spec:
    data: survey.csv
    formula: seen ~ habitat + season + x + (1 | site)
    family: binomial
    analyses: {lsmeans: {terms: season, scale: population}, differences: {term: season, scale: population}}
  tables:
    lsmeans:
      - {term: season, level: dry, estimate: 0.40857433, std_error: 0.056122501}
      - {term: season, level: wet, estimate: 0.449417607, std_error: 0.0564509103}
    differences:
      - {term: season, contrast: dry - wet, estimate: -0.0408432769, std_error: 0.0638779949}
probit:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: seen ~ habitat + season + x + (1 | site)
    family: binomial
    link: probit
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 273.484342, aic: 285.484342, converged: true}
    coefficients:
      - {term: (Intercept), estimate: -0.585858778, std_error: 0.291387983}
      - {term: 'habitat[marsh]', estimate: 0.537179949, std_error: 0.369551937}
      - {term: 'habitat[wood]', estimate: 0.339574969, std_error: 0.368524465}
      - {term: 'season[wet]', estimate: 0.131173558, std_error: 0.202392608}
      - {term: x, estimate: 0.0311226658, std_error: 0.102631038}
    variance:
      - {group: site, term: (Intercept), estimate: 0.516239786}
quadrature:
  # The exact likelihood; glmer(nAGQ = 51) agrees.
  spec:
    data: clinic.csv
    formula: cured ~ arm + visit + (1 | id)
    family: binomial
    quadrature: 51
  tables:
    fit:
      - {minus2loglik: [526.216166, 526.220166]}
    coefficients:
      - {term: (Intercept), estimate: -2.36611542, std_error: 0.568025222}
      - {term: 'arm[B]', estimate: -0.322933527, std_error: 0.685653582}
      - {term: visit, estimate: 0.608840023, std_error: 0.138463803}
quadrature_crossed:
  # Quadrature needs one grouping.
  spec:
    data: survey.csv
    formula: seen ~ habitat + season + x + (1 | site) + (1 | observer)
    family: binomial
    quadrature: 9
  refusal: [quadrature, observer]
quadrature_slopes:
  # The exact likelihood, on 4,900 points.
  spec:
    data: clinic.csv
    formula: fits ~ arm + visit + (visit | id)
    family: poisson
    quadrature: 11
  tables:
    fit:
      - {minus2loglik: [1644.702602, 1644.742602]}
    coefficients:
      - {term: (Intercept), estimate: [0.2341844723, 0.2363505905]}
      - {term: 'arm[B]', estimate: [-0.0527933819, -0.05001338985]}
      - {term: visit, estimate: [-0.0856020229, -0.08468036269]}
rates:
  # glmmTMB, car::Anova and emmeans. A sound model, so no warning.
  spec:
    data: survey.csv
    formula: birds ~ habitat * season + x + offset(log(hours)) + (1 | site)
    family: poisson
    analyses: {lsmeans: {terms: habitat, at: {hours: 1}}, differences: {term: habitat}}
  warnings: []
  tables:
    anova:
      - {type: 3, term: habitat, f: 4.99039094, num_df: 2, p: 0.00680300438}
      - {type: 3, term: season, f: 29.247745, num_df: 1, p: 6.36903055e-08}
      - {type: 3, term: x, f: 46.3497777, num_df: 1, p: 9.89187276e-12}
      - {type: 3, term: 'habitat:season', f: 0.595395111, num_df: 2, p: 0.551344681}
    lsmeans:
      - {term: habitat, level: field, at: hours=1, estimate: 0.270417065, std_error: 0.148757961, back_estimate: 1.31051091, back_lower: 0.979078769}
      - {term: habitat, level: marsh, at: hours=1, estimate: 0.228726327, std_error: 0.144265916, back_estimate: 1.25699798, back_lower: 0.947403994}
      - {term: habitat, level: wood, at: hours=1, estimate: 0.793330933, std_error: 0.138876504, back_estimate: 2.21074803, back_lower: 1.68394286}
    differences:
      - {term: habitat, contrast: field - marsh, estimate: 0.0416907386, std_error: 0.206324499, ratio: 1.042572, p_adjusted: 0.977742707}
      - {term: habitat, contrast: field - wood, estimate: -0.522913868, std_error: 0.202908472, ratio: 0.592790715, p_adjusted: 0.0269277986}
      - {term: habitat, contrast: marsh - wood, estimate: -0.564604606, std_error: 0.199442851, ratio: 0.568584917, p_adjusted: 0.0128903193}
reml:
  # glmmTMB(REML = TRUE). Twelve tanks on three diets leave about 9 df.
  spec:
    data: tanks.csv
    formula: hatched ~ diet + (1 | tank)
    family: binomial
    trials: eggs
    method: reml
    ddf: satterthwaite
  warnings: []
  tables:
    fit:
      - {minus2loglik: 340.05855}
    variance:
      - {group: tank, term: (Intercept), estimate: 0.249782432}
    coefficients:
      - {term: (Intercept), estimate: [0.06234994477, 0.06287113831], std_error: [0.2592937884, 0.2618997561], df: [8, 10]}
      - {term: 'diet[B]', estimate: [0.752614696, 0.7533529819], std_error: [0.3672972353, 0.3709886648], df: [8, 10]}
      - {term: 'diet[C]', estimate: [-0.4356187801, -0.434881974], std_error: [0.3665610297, 0.3702450601], df: [8, 10]}
risk_difference:
  # emmeans' regrid().
  spec:
    data: survey.csv
    formula: seen ~ habitat + season + x + (1 | site)
    family: binomial
    analyses: {differences: {term: season, scale: response}}
  tables:
    differences:
      - {term: season, contrast: dry - wet, estimate: -0.0520105517, std_error: 0.0813239692}
separation:
  # Diet C has only zeros, so its effect is endless. The rest is glmmTMB without those rows, whose likelihood is then 1.
  spec:
    data: tanks.csv
    formula: sick ~ diet + (1 | tank)
    family: poisson
    analyses: {differences: {term: diet}}
  warnings: [separation]
  tables:
    anova:
      - {type: 3, term: diet, chi_sq: [30.87326658, 30.89326658]}
    differences:
      - {term: diet, contrast: A - B, estimate: -0.147840649, std_error: 0.405891402}
      - {term: diet, contrast: A - C, std_error: null, p: null}
shares_without_trials:
  # A proportion is no binomial count.
  spec:
    data: survey.csv
    formula: cover ~ habitat + season + x + (1 | site)
    family: binomial
  refusal: [trials, beta]
slopes_crossed:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: cbind(dead, alive) ~ habitat + season + x + (x | site) + (1 | observer)
    family: binomial
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 993.439488, aic: 1011.43949, converged: true}
    coefficients:
      - {term: (Intercept), estimate: -0.709838808, std_error: 0.250275831}
      - {term: 'habitat[marsh]', estimate: -0.0309596471, std_error: 0.296442357}
      - {term: 'habitat[wood]', estimate: 0.428886715, std_error: 0.297267341}
      - {term: 'season[wet]', estimate: 0.252641658, std_error: 0.0956675743}
      - {term: x, estimate: 0.445619273, std_error: 0.0934374373}
    variance:
      - {group: site, term: (Intercept), estimate: 0.471661484}
      - {group: site, term: x, estimate: 0.206863127}
      - {group: observer, term: (Intercept), estimate: 0.130376586}
student:
  # glmmTMB.
  spec:
    data: survey.csv
    formula: size_mm ~ habitat + season + x + (1 | site)
    family: student
  tables:
    fit:
      - {n_obs: 216, minus2loglik: 784.162119, aic: 800.162119, converged: true}
    coefficients:
      - {term: (Intercept), estimate: 20.4631311, std_error: 0.349211503}
      - {term: 'habitat[marsh]', estimate: -1.43817895, std_error: 0.466590836}
      - {term: 'habitat[wood]', estimate: 0.75465622, std_error: 0.470564756}
      - {term: 'season[wet]', estimate: 0.973766311, std_error: 0.16772795}
      - {term: x, estimate: 0.736640637, std_error: 0.0880938131}
    variance:
      - {group: site, term: (Intercept), estimate: 1.17908526}
    family_parameters:
      - {part: dispersion, term: (Intercept), estimate: -0.0711830717, std_error: 0.112622126}
zero_under_gamma:
  # A gamma response is positive.
  spec:
    data: survey.csv
    formula: catch ~ habitat + season + x + (1 | site)
    family: gamma
  refusal: [catch, hurdle]
