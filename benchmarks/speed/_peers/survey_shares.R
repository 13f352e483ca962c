# Jackknife shares by the R package survey. The arguments are a folder and the number of rows.

if (!requireNamespace("survey", quietly = TRUE)) quit(status = 3)
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
rows <- as.integer(arguments[2])
# One call for all areas runs out of memory. Batches of 1 to 100 take about the same time.
areas_a_call <- 30

file <- file.path(folder, "points.bin")
cells <- matrix(readBin(file, "double", file.size(file) / 8), nrow = rows)
points <- data.frame(area = as.integer(cells[, 1]), use = factor(as.integer(cells[, 2])))
weight <- cells[, 3]
replicates <- cells[, -(1:3)]
count <- ncol(replicates)
rm(cells)

batch <- function(chosen) {
  design <- survey::svrepdesign(
    variables = points[chosen, ], weights = weight[chosen], repweights = replicates[chosen, ],
    type = "JK1", scale = (count - 1) / count, combined.weights = TRUE, mse = FALSE
  )
  as.matrix(survey::svyby(~use, ~area, design, survey::svymean)[, -1])
}

batches <- function() split(seq_len(rows), points$area %/% areas_a_call)
invisible(lapply(batches()[1:3], batch))
used <- system.time(result <- do.call(rbind, lapply(batches(), batch)))
writeBin(c(used[["user.self"]] + used[["sys.self"]], t(result)), file.path(folder, "answer.bin"))
cat(format(packageVersion("survey")))
