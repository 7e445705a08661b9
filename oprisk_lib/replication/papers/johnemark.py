"""Jöhnemark (2012), Modeling operational risk."""

LEVEL = 0.999

# Each distribution's family, its parameters under our names, and its quantile.
TABLE_4_2 = {
    "lognormal": ("lognormal", {"mu": "7.68737", "sigma": "2.24207"}, "2.23e6"),
    "Weibull": ("weibull", {"scale": "6704.08", "shape": "0.421686"}, "6.56e5"),
    "log-logistic": ("loglogistic", {"scale": "2144.73", "shape": "0.81873"}, "9.88e6"),
    "Student's t by likelihood": (
        "log_t",
        {"mu": "7.67062", "sigma": "1.83439", "df": "5.74174"},
        "3.93e7",
    ),
    "Student's t by least squares": (
        "log_t",
        {"mu": "7.68737", "sigma": "1.91251", "df": "7.11015"},
        "1.92e7",
    ),
}
