# Rubin's rules and D1, written out on lmerTest's and emmeans' results for each of four copies.
# The copies differ in y, and in x. In this folder: Rscript pooling.R > pooling.json

suppressMessages({library(lmerTest); library(emmeans)})
data <- read.csv("unbalanced.csv", stringsAsFactors = TRUE)
row <- seq_len(nrow(data))
m <- 4
copies <- lapply(1:m, function(j) transform(data, y = y + 2 * sin(j * row) * (row %% 3 == 0), x = x + cos(j * row) * (row %% 5 == 0)))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9))
fits <- lapply(copies, function(copy) lmer(y ~ arm + visit + x + (1 | id), copy, control = tight))

rubin <- function(tables) {
  column <- function(i) sapply(tables, function(table) table[, i])
  between <- (1 + 1 / m) * apply(column(1), 1, var)
  total <- rowMeans(column(2)^2) + between
  r <- between / total
  v <- rowMeans(column(3))
  old <- (m - 1) / r^2
  observed <- (v + 1) / (v + 3) * v * (1 - r)
  lapply(list(estimate = rowMeans(column(1)), std_error = sqrt(total), df = old * observed / (old + observed)), unname)
}
at <- list(x = mean(sapply(copies, function(copy) mean(copy$x))))
means <- lapply(fits, emmeans, "visit", at = at, lmer.df = "satterthwaite")
answers <- list(
  coefficients = rubin(lapply(fits, function(fit) coef(summary(fit)))),
  lsmeans = rubin(lapply(means, function(grid) as.data.frame(grid)[c("emmean", "SE", "df")])),
  differences = rubin(lapply(means, function(grid) as.data.frame(pairs(grid))[c("estimate", "SE", "df")]))
)

visit <- 4:6
Q <- sapply(fits, function(fit) fixef(fit)[visit])
U <- Reduce(`+`, lapply(fits, function(fit) as.matrix(vcov(fit))[visit, visit])) / m
r <- (1 + 1 / m) * sum(diag(cov(t(Q)) %*% solve(U))) / 3
t <- 3 * (m - 1)
large <- 4 + (t - 4) * (1 + (1 - 2 / t) / r)^2
v <- mean(sapply(fits, function(fit) anova(fit)["visit", "DenDF"]))
observed <- (v + 1) / (v + 3) * v / (1 + r)
answers$slices <- list(f = c(rowMeans(Q) %*% solve(U, rowMeans(Q))) / (3 * (1 + r)), den_df = 1 / (1 / large + 1 / observed))
answers$variance <- list(estimate = rowMeans(sapply(fits, function(fit) as.data.frame(VarCorr(fit))$vcov)))

cat("{\n", paste0('"', names(answers), '": ', sapply(answers, jsonlite::toJSON, digits = I(8)), collapse = ",\n"), "\n}\n", sep = "")
