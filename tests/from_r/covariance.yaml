# The right answers for models of every covariance structure. Each coefficient has its estimate, standard error and df.
# "Dense REML" is the textbook likelihood on n x n matrices in R, with numerical derivatives. It is
# also the source of the standard errors and df wherever only -2l is said to agree with another program.
antedependence:
  # mmrm's adh.
  spec:
    data: fev.csv
    formula: FEV1 ~ ARMCD * AVISIT
    residual: {structure: antedependence, subject: USUBJID, time: AVISIT}
  n_covariance_parameters: 7
  minus2loglik: 3460.687127
  coefficients:
    "(Intercept)": [32.61545285, 0.7861533664, 144.140836]
    "ARMCD[TRT]": [4.6185277, 1.120791713, 143.9674439]
    "AVISIT[VIS2]": [5.014420176, 0.8068287556, 139.8090739]
    "AVISIT[VIS3]": [10.44057675, 0.9009959199, 223.4526177]
    "AVISIT[VIS4]": [15.28711243, 1.442476641, 226.9090492]
    "ARMCD[TRT]:AVISIT[VIS2]": [-0.4235065606, 1.135205701, 134.9082874]
    "ARMCD[TRT]:AVISIT[VIS3]": [-1.029897028, 1.301426524, 227.223412]
    "ARMCD[TRT]:AVISIT[VIS4]": [0.1375263572, 2.04449189, 227.9595846]
antedependence_homogeneous:
  # mmrm's ad.
  spec:
    data: fev.csv
    formula: FEV1 ~ ARMCD * AVISIT
    residual: {structure: antedependence, subject: USUBJID, time: AVISIT, heterogeneous: false}
  n_covariance_parameters: 4
  minus2loglik: 3549.968829
  coefficients:
    "(Intercept)": [32.60983274, 0.8447889289, 454.8844705]
    "ARMCD[TRT]": [4.640013464, 1.206431007, 449.3170356]
    "AVISIT[VIS2]": [5.035348518, 0.8522399252, 119.864912]
    "AVISIT[VIS3]": [10.22951389, 1.009073328, 293.9894702]
    "AVISIT[VIS4]": [15.20474751, 1.206055312, 426.5722582]
    "ARMCD[TRT]:AVISIT[VIS2]": [-0.4835709461, 1.199649113, 114.699991]
    "ARMCD[TRT]:AVISIT[VIS3]": [-1.056245943, 1.466700097, 288.2843505]
    "ARMCD[TRT]:AVISIT[VIS4]": [0.1813148495, 1.711606888, 422.8303648]
ar1_by_ar1:
  # AR1 x AR1 with empty plots. The estimates agree with ASReml's: variance 48.7, correlations 0.6555 and 0.4375.
  spec:
    data: stroup_nin.csv
    formula: yield ~ gen
    residual: {product: [{structure: ar1, time: col}, {structure: ar1, time: row}]}
  n_obs: 224
  n_covariance_parameters: 3
  minus2loglik: 1107.4109
ar1_by_ar1_nugget:
  # The same with a nugget. Dense REML.
  spec:
    data: stroup_nin.csv
    formula: yield ~ gen
    residual: {product: [{structure: ar1, time: col}, {structure: ar1, time: row}], nugget: true}
  n_obs: 224
  n_covariance_parameters: 4
  minus2loglik: 1067.197838
ar1_by_ar1_random_rows:
  # With random rows and columns. The estimates agree with ASReml's: 23950, 20290, 2519, 0.439, 0.125.
  spec:
    data: gilmour_slatehall.csv
    formula: yield ~ gen + row + (1 | factor(row)) + (1 | factor(col))
    residual: {product: [{structure: ar1, time: col}, {structure: ar1, time: row}]}
  n_obs: 150
  n_covariance_parameters: 5
  minus2loglik: 1660.229416
arma:
  # ARMA(1,1) beside a random intercept. -2l agrees with nlme's corARMA.
  spec:
    data: ovary.csv
    formula: follicles ~ s + c + (1 | Mare)
    residual: {structure: arma, subject: Mare, time: day}
  n_obs: 308
  n_covariance_parameters: 4
  minus2loglik: 1544.350055
  coefficients:
    "(Intercept)": [12.12306861, 0.9481826636, 10.60872209]
    "s": [-2.895083045, 0.4976909404, 71.32123502]
    "c": [-0.8476924005, 0.5386835532, 53.9997575]
exponential:
  # Distance within sites, and an SD that is exponential in x. -2l agrees with nlme's corExp and varExp.
  spec:
    data: quadrats.csv
    formula: y ~ x + (1 | site)
    residual: {structure: exponential, subject: site, coordinates: [east, north], variance: {exponential: x}}
  n_obs: 210
  n_covariance_parameters: 4
  minus2loglik: 669.4036756
  coefficients:
    "(Intercept)": [-0.01936570132, 0.7433864034, 4.979796477]
    "x": [0.9147863707, 0.1223133885, 82.52841104]
factor_analytic:
  # SAS's FA(1). Dense REML.
  spec:
    data: items.csv
    formula: y ~ item + x
    residual: {structure: factor-analytic, rank: 1, subject: id, time: item}
  n_obs: 270
  n_covariance_parameters: 10
  minus2loglik: 875.8263952
  coefficients:
    "(Intercept)": [-0.05706631559, 0.1334094468, 55.38889736]
    "item[Q2]": [0.09283106103, 0.1831245291, 85.43245473]
    "item[Q3]": [0.237805266, 0.2100505905, 72.21504055]
    "item[Q4]": [0.1031913204, 0.221556481, 63.50471285]
    "item[Q5]": [0.1087729218, 0.2067998806, 61.80699149]
    "x": [0.3565900426, 0.1393912704, 64.30806035]
gaussian:
  # A field in two dimensions with a nugget, and no subject. -2l agrees with nlme.
  spec:
    data: wheat2.csv
    formula: yield ~ variety
    residual: {structure: gaussian, coordinates: [latitude, longitude], nugget: true}
  n_obs: 224
  n_covariance_parameters: 3
  minus2loglik: 1067.101714
  coefficients:
    "(Intercept)": [27.06572765, 3.279316046, 18.49381076]
    "variety[V02]": [-0.02944478344, 2.947903095, 151.3268847]
    "variety[V03]": [8.570512255, 3.076091727, 151.2573974]
    "variety[V04]": [-1.646126226, 2.951794815, 147.7638399]
    "variety[V05]": [0.1774790057, 2.927103634, 146.5995217]
    "variety[V06]": [-2.006516417, 2.888874988, 147.4408315]
    "variety[V07]": [-2.968580552, 2.896856165, 144.7812844]
    "variety[V08]": [-1.288531896, 2.968248523, 148.3092168]
held_residual:
  # Meta-regression: known sampling variances, and one row a study. Dense REML.
  spec:
    data: studies.csv
    formula: effect ~ dose + (1 | study)
    weights: precision
    hold: [{group: Residual, value: 1}]
  n_obs: 18
  n_covariance_parameters: 1
  minus2loglik: 30.41707666
  coefficients:
    "(Intercept)": [0.4191241118, 0.3360490239, 14.15926878]
    "dose": [-0.07688780924, 0.120085563, 14.30466713]
kinship:
  # A singular marker kinship; L01 to L04 have no rows, and are predicted from their relatives. Dense REML.
  spec:
    data: lines.csv
    formula: y ~ x + (1 | gr(line, cov = K)) + (1 | block)
    relationships: {K: {matrix: lines_kinship.csv}}
  n_obs: 129
  n_covariance_parameters: 3
  minus2loglik: 442.1751726
  coefficients:
    "(Intercept)": [-1.0664946, 0.3974536518, 3.03320798]
    "x": [0.1506774692, 0.1085372131, 113.2915047]
  random_effects:
    L01: -0.8268283917
    L02: -0.5998206116
    L03: 0.8993153786
    L04: -1.048804972
    L05: 0.09405660226
    L06: 1.042790486
    L07: -0.5666643838
    L08: 0.976531667
moving_average:
  # MA(2). -2l agrees with nlme's corARMA.
  spec:
    data: ovary.csv
    formula: follicles ~ s + c
    residual: {structure: arma, order: [0, 2], subject: Mare, time: day}
  n_obs: 308
  n_covariance_parameters: 3
  minus2loglik: 1609.156039
  coefficients:
    "(Intercept)": [12.24257019, 0.3916884042, 160.750886]
    "s": [-3.057768658, 0.5333922654, 166.0757138]
    "c": [-0.8737498597, 0.5224121457, 158.7240648]
pedigree:
  # An animal model: an unsorted pedigree with inbreeding, unknown dams and ancestors without records. Dense REML on the tabular A.
  spec:
    data: herd.csv
    formula: y ~ sex + (1 | gr(animal, cov = A)) + (1 | animal)
    relationships: {A: {pedigree: herd_pedigree.csv}}
  n_obs: 154
  n_covariance_parameters: 3
  minus2loglik: 583.2588996
  coefficients:
    "(Intercept)": [10.4094234, 0.4884956072, 14.16943974]
    "sex[M]": [1.42032949, 0.3975352279, 79.5857439]
power_of_covariate:
  # The SD is a power of a covariate, with AR(1). -2l agrees with nlme's varPower.
  spec:
    data: dialyzer.csv
    formula: rate ~ QB + pressure + I(pressure^2) + I(pressure^3)
    residual: {structure: ar1, subject: Subject, time: index, variance: {power: pressure}}
  n_obs: 140
  n_covariance_parameters: 3
  minus2loglik: 669.7548729
  coefficients:
    "(Intercept)": [-15.211282, 0.6092177904, 39.59563304]
    "QB[q300]": [-2.081859873, 0.7512336952, 22.92213938]
    "pressure": [85.05672832, 2.294007258, 115.7123048]
published_antedependence:
  # SAS PROC MIXED, TYPE=ANTE(1) and DDFM=KR, as kept in the mmrm repository.
  spec:
    data: fev.csv
    formula: FEV1 ~ ARMCD
    residual: {structure: antedependence, subject: USUBJID, time: AVISIT}
    ddf: kenward-roger
  coefficients:
    "ARMCD[TRT]": [3.723440288, 0.6617201735, 162.3933853]
random_ar1:
  # A structured random term. -2l agrees with lme4 2.0.
  spec:
    data: trials.csv
    formula: y ~ env + ar1(0 + env | gen)
  n_obs: 259
  n_covariance_parameters: 3
  minus2loglik: 853.4299045
  coefficients:
    "(Intercept)": [1.062462001, 0.2941830276, 86.19380444]
    "env[E2]": [1.379504591, 0.2655153405, 99.38321612]
    "env[E3]": [1.792398034, 0.3269104602, 109.4196372]
    "env[E4]": [2.66838909, 0.3610806422, 121.1836062]
random_cs:
  # A structured random term. -2l agrees with lme4 2.0.
  spec:
    data: trials.csv
    formula: y ~ env + cs(0 + env | gen)
  n_obs: 259
  n_covariance_parameters: 6
  minus2loglik: 853.6792293
  coefficients:
    "(Intercept)": [1.064235323, 0.2573636331, 33.21399496]
    "env[E2]": [1.380691616, 0.2738264357, 71.26092505]
    "env[E3]": [1.784518965, 0.2907174342, 67.33553857]
    "env[E4]": [2.663981891, 0.2758595284, 71.64924366]
random_cs_homogeneous:
  # A structured random term. -2l agrees with lme4 2.0.
  spec:
    data: trials.csv
    formula: y ~ env + cs(0 + env | gen, hom = TRUE)
  n_obs: 259
  n_covariance_parameters: 3
  minus2loglik: 856.3669428
  coefficients:
    "(Intercept)": [1.0620547, 0.2980775973, 76.34980475]
    "env[E2]": [1.382915872, 0.2885261836, 102.9917477]
    "env[E3]": [1.786051274, 0.2900658982, 105.0340713]
    "env[E4]": [2.666088589, 0.2907017013, 105.9109576]
random_diag_homogeneous:
  # A structured random term. -2l agrees with lme4 2.0.
  spec:
    data: trials.csv
    formula: y ~ env + diag(0 + env | gen, hom = TRUE)
  n_obs: 259
  n_covariance_parameters: 2
  minus2loglik: 901.665365
  coefficients:
    "(Intercept)": [1.059175199, 0.2978792274, 139.7145281]
    "env[E2]": [1.393843116, 0.4201676477, 138.3338619]
    "env[E3]": [1.79736046, 0.4212648433, 139.7145281]
    "env[E4]": [2.659578929, 0.4217093944, 140.2826413]
random_fa:
  # A structured random term. Dense REML.
  spec:
    data: trials.csv
    formula: y ~ env + fa(0 + env | gen, d = 1)
  n_obs: 259
  n_covariance_parameters: 9
  minus2loglik: 849.1249898
  coefficients:
    "(Intercept)": [1.061553454, 0.2517282935, 34.36600847]
    "env[E2]": [1.382714045, 0.3075342847, 44.86607668]
    "env[E3]": [1.786810778, 0.3059387633, 38.4818137]
    "env[E4]": [2.669776241, 0.3072049966, 44.60372459]
random_rr:
  # A structured random term. -2l agrees with glmmTMB.
  spec:
    data: trials.csv
    formula: y ~ env + rr(0 + env | gen, d = 2)
  n_obs: 259
  n_covariance_parameters: 8
  minus2loglik: 898.8582509
  coefficients:
    "(Intercept)": [1.08137388, 0.2120005006, 25.2926737]
    "env[E2]": [1.335295421, 0.2096654445, 43.98818717]
    "env[E3]": [1.745331456, 0.2581146709, 23.29314327]
    "env[E4]": [2.654567847, 0.2814117229, 22.11354799]
rational_quadratic:
  # A field in two dimensions with a nugget, and no subject. -2l agrees with nlme.
  spec:
    data: wheat2.csv
    formula: yield ~ variety
    residual: {structure: rational-quadratic, coordinates: [latitude, longitude], nugget: true}
  n_obs: 224
  n_covariance_parameters: 3
  minus2loglik: 1065.277776
  coefficients:
    "(Intercept)": [26.54597067, 4.970940042, 7.106407815]
    "variety[V02]": [-0.2622295189, 2.946124779, 153.5856741]
    "variety[V03]": [8.491294656, 3.060700384, 153.6777112]
    "variety[V04]": [-1.67874578, 2.951661829, 150.9877571]
    "variety[V05]": [0.1494263448, 2.924057785, 150.4079806]
    "variety[V06]": [-2.115671135, 2.881666976, 150.195081]
    "variety[V07]": [-3.179905554, 2.892367942, 148.3278747]
    "variety[V08]": [-1.369926422, 2.96295482, 150.3773951]
sum:
  # Two residual components, one with a subject of two columns. Dense REML.
  spec:
    data: periods.csv
    formula: y ~ drug + hour
    residual: {sum: [{structure: ar1, subject: [id, period], time: hour}, {structure: cs, subject: id}]}
  n_obs: 216
  n_covariance_parameters: 4
  minus2loglik: 784.9326147
  coefficients:
    "(Intercept)": [0.04454389224, 0.4019796287, 72.11158592]
    "drug[B]": [-0.5626908595, 0.352551767, 20.32417864]
    "hour": [0.2976507327, 0.07022583853, 82.28083192]
unstructured_by_ar1:
  # Several markers over time: SAS's UN@AR(1). Dense REML.
  spec:
    data: two_ways.csv
    formula: y ~ arm * marker + week
    residual: {subject: id, product: [{structure: unstructured, time: marker}, {structure: ar1, time: week}]}
  n_obs: 216
  n_covariance_parameters: 4
  minus2loglik: 711.4484225
  coefficients:
    "(Intercept)": [-0.01160787783, 0.2728742224, 75.59336447]
    "arm[T]": [0.2193008094, 0.2450211425, 45.51559416]
    "marker[b]": [-0.4174236073, 0.3488518063, 45.55071238]
    "week": [0.02805769823, 0.06884434183, 98.7418035]
    "arm[T]:marker[b]": [1.323560694, 0.4855335918, 44.51597358]
variance_by_levels:
  # A variance for each sex and one correlation for both. -2l agrees with nlme's varIdent.
  spec:
    data: orthodont.csv
    formula: distance ~ age * Sex
    residual: {structure: cs, subject: Subject, variance: {levels: Sex}}
  n_obs: 108
  n_covariance_parameters: 3
  minus2loglik: 422.1886567
  coefficients:
    "(Intercept)": [17.37272727, 0.8187925414, 40.99795518]
    "age": [0.4795454545, 0.06081687128, 28.51856696]
    "Sex[Male]": [-1.032102273, 1.425450742, 93.93273621]
    "age:Sex[Male]": [0.3048295455, 0.105877191, 78.78983851]
