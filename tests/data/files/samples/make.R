# Makes the other files in this folder: run `Rscript make.R` here (R 4.2, haven 2.5, bit64).
library(haven)

trips <- data.frame(
  driver = c("007", "007", "7", "7", "Zoë", "Zoë"),
  start = as.POSIXct("2024-03-01 08:30:00", tz = "UTC") + 86400 * (0:5),
  day = as.Date("2024-03-01") + 0:5,
  events = c(0L, 2L, 1L, NA, 3L, 0L),
  miles = c(0.1, 12.5, 1 / 3, 4, 1200.25, 6),
  riders = c(1, 2, 3, 1, 2, 3),
  age = c(17, 17, 18, 18, 99, 99)
)
riders <- c(None = 1, Teen = 2, Adult = 3)

stata <- trips
stata$riders <- labelled(trips$riders, riders)
stata$age <- labelled(c(17, 17, 18, 18, tagged_na("a", "a")), c(Refused = tagged_na("a")))
write_dta(stata, "trips.dta")

spss <- trips
spss$riders <- labelled(trips$riders, riders)
spss$age <- labelled_spss(trips$age, c(Refused = 99), na_values = 99)
write_sav(spss, "trips.sav")
saveRDS(tibble::as_tibble(spss), "haven.rds")

sas <- trips
sas$riders <- names(riders)[trips$riders]
sas$age <- c(17, 17, 18, 18, tagged_na("A", "A"))
sas$gender <- structure(c(1, 1, 2, 2, 1, 1), format.sas = "GENDERF")
write_sas(sas, "trips.sas7bdat")
write_xpt(setNames(sas, toupper(names(sas))), "trips.xpt", version = 5)

r <- trips
r$riders <- factor(trips$riders, 1:4, c(names(riders), "Unused"))
r$age[5:6] <- NA
r$day <- .Internal(wrap_meta(r$day, 0L, 0L)) # the compact form that R gives to sorted vectors
r$long_id <- bit64::as.integer64("9007199254740992") + c(0L, 0L, 1L, 1L, NA, NA)
r$night <- c(TRUE, FALSE, NA, TRUE, FALSE, TRUE)
r$wait <- as.difftime(12 * (1:6), units = "hours")
r$scaled <- scale(1:6, center = 1, scale = 2)
r$nested <- as.list(1:6)
saveRDS(r, "trips.rds")
saveRDS(1:3, "vector.rds")
write.table(r[names(trips)], "write_table.txt", sep = "\t")
write.csv2(r[names(trips)], "write_csv2.csv")

partly <- trips
partly$age <- labelled(trips$age, c(Refused = 99))
partly$riders <- labelled(trips$riders, c(Alone = 1, Others = 2, Others = 3))
partly$driver <- labelled(c(1, 1, 2, 2, 3, 3), c(Smith = 1, Smith = 2, Jones = 3))
write_dta(partly, "partly_labelled.dta")

rows <- r[c("driver", "events", "miles", "start")]
attr(rows$start, "tzone") <- "America/New_York"
rows$size <- ordered(c("S", "L", "M", "S", "L", "M"), c("S", "M", "L"))
drivers <- data.frame(driver = c("007", "7", "Zoë"), height = c(160, 170, 180))
note <- "not a table"
save(note, drivers, rows, file = "workspace.RData")
pilot <- rows[1:2, ]
save(rows, pilot, file = "two_studies.rda")
