"""Whether a number can be an exchange rate at all. It tells orders of magnitude, and no more."""

import numpy as np

from oprisk_lib.reading.currency_codes import CURRENT_CODES

# Roughly the fewest and the most units that a US dollar has bought since 1995, or since the
# currency was issued. One that keeps falling has no most.
_RANGES = """USD 1 1, EUR .6 1.25, GBP .45 .95, CHF .7 1.85, JPY 75 165, CAD .9 1.65, AUD .9 2.1,
    NZD 1.1 2.6, SGD 1.2 1.9, HKD 7.7 7.9, CNY 4.7 8.8, CNH 6 7.5, TWD 24 36, KRW 680 2000,
    DKK 4.6 9.1, NOK 4.9 12, SEK 5 11.5, ISK 55 150, CZK 14 43, HUF 60 450, PLN 2 5.1,
    RON 1 5.2, BGN 1.2 2.4, HRK 4.5 9.1, RSD 45 130, ILS 2 5, INR 17 110, IDR 1800 19000,
    THB 24 57, MYR 2.4 4.9, PHP 22 65, VND 8000 30000, MXN 2.8 26, BRL .8 7, CLP 290 1100,
    COP 500 5200, PEN 1.5 4.2, ZAR 2.5 20, AED 3.6 3.7, SAR 3.7 3.8, QAR 3.6 3.7, MAD 7 12,
    KWD .26 .32, BHD .37 .38, OMR .38 .39, JOD .65 .72, XAF 250 800, XOF 250 800, XDR .6 .85,
    TRY 1 inf, RUB 5 inf, UAH 1.7 inf, KZT 35 inf, EGP 2 inf, NGN 8 inf, KES 22 inf, PKR 21 inf,
    LKR 40 inf, BDT 34 inf, ALL 70 inf, AMD 290 inf, DZD 8 inf, KHR 500 inf, UZS 25 inf,
    MNT 100 inf, PYG 1200 inf, CRC 85 inf, LBP 500 inf, TZS 190 inf, UGX 400 inf, DEM 1.3 2.4,
    FRF 4.7 8, ITL 1050 2350, ESP 90 205, NLG 1.5 2.7, BEF 28 49, ATS 9.5 17, PTE 120 245"""
_PER_DOLLAR = {
    # No other currency is worth over four dollars. Metals and units of account may be.
    **{code: (0.25, np.inf) for code in CURRENT_CODES - {"CLF", "UYW"} if code[0] != "X"},
    **{code: (float(low), float(high)) for code, low, high in map(str.split, _RANGES.split(","))},
}
_MARGIN = 2


def is_possible(rates: np.ndarray | float, currency: str, price: str) -> np.ndarray:
    """Whether one unit of `currency` can be worth these amounts of the currency `price`."""
    if not {currency, price} <= _PER_DOLLAR.keys():
        return np.ones_like(rates, dtype=bool)
    (fewest, most), (low, high) = _PER_DOLLAR[currency], _PER_DOLLAR[price]
    return np.logical_and(rates >= low / most / _MARGIN, rates <= high / fewest * _MARGIN)
