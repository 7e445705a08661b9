"""Jiménez-Rodríguez, Feria-Domínguez and Martín-Marín (2009), on a Spanish retail bank."""

YEARS = 1_000_000
TOTAL = "Total"

# The mean, standard deviation and smallest of the losses.
TABLE_4 = {
    "External fraud": ("565.48", "4,407.71", "2.01"),
    "Employment": ("15,240.42", "62,118.27", "28.00"),
    "Clients": ("6,831.13", "12,640.80", "28.75"),
    "Physical assets": ("503.45", "3,086.83", "1.80"),
    "Systems": ("122.24", "738.67", "1.69"),
    "Processes": ("147.84", "1,606.45", "0.03"),
}

# Its mixed commas and full stops are mended here. The text consulted has no minus signs.
FITTED = ("gamma shape", "gamma scale", "Gumbel scale", "Gumbel location")
TABLES_7_TO_12 = {
    "External fraud": ("0.017", "34,356", "3,436.7", "1,418.2"),
    "Employment": ("0.060", "2.53e5", "48,433", "12,716"),
    "Clients": ("0.292", "23,391", "9,856", "1,142.10"),
    "Physical assets": ("0.027", "18,926", "2,406.80", "885.78"),
    "Systems": ("0.027", "4,463.4", "575.94", "210.19"),
    "Processes": ("0.009", "17,456", "1,252.5", "575.15"),
}
GUMBEL_DISTANCES = {  # Kolmogorov-Smirnov, from the same tables.
    "External fraud": "0.516",
    "Employment": "0.464",
    "Clients": "0.326",
    "Physical assets": "0.501",
    "Systems": "0.510",
    "Processes": "0.532",
}

# Table 13's lognormal mu and sigma and Poisson rate. Table 8 gives Employment's mu one more digit.
PARAMETERS = {
    "External fraud": ("4.426", "1.338", "487.33"),
    "Employment": ("7.1747", "1.908", "12.33"),
    "Clients": ("6.952", "2.259", "5.33"),
    "Physical assets": ("5.077", "1.222", "596.67"),
    "Systems": ("3.609", "1.158", "242.00"),  # Printed as 242, which is 726 losses in 3 years.
    "Processes": ("3.763", "1.396", "4,634.67"),
}

# Expected loss, unexpected loss and capital at 99.9%.
TABLE_13 = {
    "External fraud": ("99,712", "48,850", "148,562"),
    "Employment": ("99,405", "1,773,522", "1,872,927"),
    "Clients": ("71,459", "3,223,149", "3,294,608"),
    "Physical assets": ("201,766", "66,553", "268,319"),
    "Systems": ("17,473", "8,748", "26,221"),
    "Processes": ("528,987", "75,128", "604,115"),
    TOTAL: ("1,018,804", "5,195,951", "6,214,756"),
}

# Expected and unexpected loss in per cent of capital.
TABLE_14 = {
    "External fraud": ("67.12", "32.88"),
    "Employment": ("5.31", "94.69"),
    "Clients": ("2.17", "97.83"),
    "Physical assets": ("75.20", "24.80"),
    "Systems": ("66.64", "33.36"),
    "Processes": ("87.56", "12.44"),
    TOTAL: ("16.39", "83.61"),
}

# At each of these levels: the quantile, and how many per cent it lies under capital at 99.9%.
LEVELS = (0.9, 0.95, 0.99)
TABLE_15 = {
    "External fraud": (("113,900", "23.33"), ("118,892", "19.97"), ("129,936", "12.54")),
    "Employment": (("207,127", "88.94"), ("292,606", "84.38"), ("639,607", "65.85")),
    "Clients": (("156,611", "95.25"), ("255,852", "92.23"), ("793,335", "75.92")),
    "Physical assets": (("224,311", "16.40"), ("231,727", "13.64"), ("247,005", "7.94")),
    "Systems": (("20,315", "22.52"), ("21,277", "18.86"), ("23,295", "11.16")),
    "Processes": (("555,061", "8.12"), ("563,887", "6.66"), ("580,744", "3.87")),
    TOTAL: (("1,120,716", "81.97"), ("1,228,392", "80.23"), ("2,515,510", "59.52")),
}

# In thousands of euros: the seven items of gross income, and their printed sum.
TABLE_16 = {
    2004: ((449_473, -193_002, 8_476, 77_254, -4_129, 24_716, 6_739), "369,527"),
    2005: ((485_297, -216_581, 79_116, 87_374, -7_481, 24_675, 7_457), "459,857"),
    2006: ((566_314, -286_108, 71_756, 95_515, -8_078, 19_573, 9_581), "468,553"),
}

# Section 5.2, in euros to the nearest thousand; and the model's saving on each, in per cent.
MEAN_GROSS_INCOME = "432,646,000"
FORMULAS = {"BIA": ("64,897,000", "90"), "SA": ("51,917,000", "88")}
