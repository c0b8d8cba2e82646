# Writes the files beside it. Every value is made up.
table <- data.frame(
  day = as.Date("1970-01-01") + c(0, NA, 2),
  moment = as.POSIXct("1970-01-01 12:00", tz = "UTC") + c(0, 0, 86400),
  count = 1:3,
  factor = factor(c("placebo", NA, "drug"), c("unused", "placebo", "drug")),
  text = c("\u00e9", NA, "x"),
  logical = c(TRUE, NA, FALSE)
)
table$length <- table$day - table$day[1]
table$haven <- structure(
  c(1, 9, 2),
  labels = c(male = 1, female = 2), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
table$matrix <- matrix(1:6, 3)
class(table) <- c("tbl_df", "tbl", "data.frame")
other <- data.frame(count = 1)
saveRDS(table, "types.rds")
save(table, other, file = "two_frames.RData", compress = "xz")
saveRDS(1:1e9, "sequence.rds")
