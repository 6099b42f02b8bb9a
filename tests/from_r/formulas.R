# Random formulas, with what R and lme4 make of them. In this folder: Rscript formulas.R [count] > formulas.tsv
#
# model   the intercept, the terms of terms() and those of lme4's findbars(), written out in full
# rss     of least squares on model.matrix() for the rows of factorial.csv, which identifies the span of its columns
# cells   the same with a column for every cell of every term, where that differs

count <- as.integer(c(commandArgs(TRUE), 300)[1])
data <- read.csv("factorial.csv", stringsAsFactors = TRUE)
set.seed(1)

pick <- function(...) sample(c(...), 1)

operand <- function(depth) {
  u <- runif(1)
  if (depth > 0 && u < 0.35) return(paste0("(", terms_text(depth - 1), ")"))
  if (depth > 0 && u < 0.42) return(paste0("(", pick("a", "b", "x"), " + ", terms_text(depth - 1), ")^", pick(2, 3)))
  if (u > 0.87) return(pick("0", "1", "-1"))
  if (u > 0.84) return(pick("-a", "-x", "+b"))
  pick("a", "a", "b", "b", "c", "c", "x", "x", "z", "log(z)", "poly(w, 2)", "factor(k)")
}

terms_text <- function(depth) {
  text <- operand(depth)
  for (i in seq_len(pick(1, 1, 2, 2, 3))) {
    text <- paste0(text, pick(rep(" + ", 6), " - ", " - ", " * ", " * ", ":", ":", " / ", " %in% "), operand(depth))
  }
  text
}

random_text <- function() {
  paste0("(", pick("1", terms_text(0), terms_text(1)), " | ", pick("g", "g:h", "g/h", "g/h/i", "g:h/i", "(g/h)"), ")")
}

written_out <- function(formula) {
  found <- terms(formula)
  parts <- c(if (attr(found, "intercept") == 0) "0", attr(found, "term.labels"))
  if (length(parts)) paste(parts, collapse = " + ") else "1"
}

bar_written_out <- function(bar) {
  paste0("(", written_out(eval(call("~", bar[[2]]))), " | ", paste(sort(all.vars(bar[[3]])), collapse = ":"), ")")
}

rss <- function(X) sum(lm.fit(X, data$y)$residuals^2)

cat("formula\tmodel\trss\tcells\n")
for (i in seq_len(count)) {
  fixed <- terms_text(pick(0, 1, 1, 2))
  text <- if (runif(1) < 0.25) paste(fixed, "+", random_text()) else fixed
  formula <- as.formula(paste("y ~", text))
  bars <- vapply(suppressWarnings(lme4::findbars(formula)), bar_written_out, "")
  formula <- suppressWarnings(lme4::nobars(formula))
  frame <- model.frame(formula, data)
  indicators <- lapply(Filter(is.factor, frame), contrasts, contrasts = FALSE)
  plain <- rss(model.matrix(formula, frame))
  cells <- rss(model.matrix(formula, frame, contrasts.arg = if (length(indicators)) indicators))
  model <- paste(c(written_out(formula), sort(bars, method = "radix")), collapse = " + ")
  cat(sprintf("%s\t%s\t%.9g\t%s\n", text, model, plain, if (plain - cells > 1e-7) sprintf("%.9g", cells) else ""))
}
