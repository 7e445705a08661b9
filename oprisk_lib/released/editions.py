"""The standard chapters of earlier releases, as `oprisk init` copied them."""

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.model.study import Study

HOW_TO_UPGRADE = (
    "For today's notebooks, move notebooks/ aside, run `oprisk init STUDY --out ITS-FOLDER`, and "
    "carry over any edits."
)

# Each one's `chapters.hash_cells`.
FORMAT_1 = {
    "01_eda.ipynb": "58c1f4873e25f2302be39eef5b48675fdd9433e9ad4bc489103c5934d3b2d706",
    "02_severity.ipynb": "2bafa8dadec988fd8b92d45a35e0aa7e7b1412270cf8c92c8b977e0394050a3f",
    "03_frequency.ipynb": "5da78563d32ee2892d80a2f501b7b0d371275fa7c4acc44f223c20cef0a23ade",
    "04_simulation.ipynb": "21e69af7a0ebb352e5b597bc0e51b69a038489a904e4f885682a64b8ea10b135",
    "05_validation.ipynb": "ebfc2d867dd2431e707304a4360d23d38b9f7005faae9b2c78bb0eac8bd7008b",
    "06_allocation.ipynb": "5157ead2b449382724eff7228ff03c159b9dde29c05181076224ed47895167eb",
    "07_sensitivity.ipynb": "cb7c5d595bc8ba18354c59fb0af3019ff66e666cdd8f4335da92c91fc77bf761",
    "08_regulatory.ipynb": "3939ecf0fd850ce051100d46271f955792d6ffcd171caaa4c52c7a12dfded8bd",
    "08b_movement.ipynb": "261082d1436fc360a6fbe3120fd4ab2da441a0d83bd8dc0371c79dde0a8bc712",
    "09_summary.ipynb": "1877be664d445734d4aa07f35c6c91d82b5c43780ceb0df470b33f1a5481d536",
    "10_limits.ipynb": "60f5c2c95bd1d05ad9b6452b7312b702934030510fd8fa3dce7f20bb74c19048",
    "11_appendix.ipynb": "2363f53b56be9cdd65f99560dc5c77d2a2c609e3fdc9d15ea71a0b64c0826a9c",
}
FORMAT_2 = {
    "01_eda.ipynb": "d97e5205c935e385dfd0e7a1dc74675528a5176c89e9a67a5d2f17fcab2d7061",
    "02_severity.ipynb": "5da5720e9aa940a05fdc1a2a1f8fad03c40230e5610ebe2fbc29fd637ed860db",
    "03_frequency.ipynb": "c6e130f6d0bd10ddbae39621b7d14019661dff771a96ea89788a5e6b522c5e79",
    "04_simulation.ipynb": "934af093cd682fc4e6f445bcfc19b3e95e669d14bc7c4c286a46d7e33be8aaee",
    "05_validation.ipynb": "558d2d8368506b6f9e437b3ca64172ea3f368f677f95e74d1f2b9530ceee480d",
    "06_allocation.ipynb": "915632e8db50650b3c73ade003bf827d40a0c05636c874c6c607587ed8d1e1c7",
    "07_sensitivity.ipynb": "62e35c332e8ff37cd9bb84b5bd525ce2c9705e29e62cbc34387682c0f8236fe5",
    "08_regulatory.ipynb": "87ebfbf312eb1eb88f5e4720cc06b1c1d4251b28ef033e7bbe0ffb1801c0af7d",
    "08b_movement.ipynb": "547b7caa282228d65e4786e98a425d5bca0230443c104eef4364bad08df24535",
    "09_summary.ipynb": "9f5a6957fe66bd1256228df5b105673b387252462ac253f1689cc2455a8b484d",
    "10_limits.ipynb": "c4531cef36f1585cd2c9835b73febde41e41fb069a3e385d28f4ef13df21a773",
    "11_appendix.ipynb": "1ecf8fbf0c2c77576cb5f922f551383ee24a94944688a0ee2b7f5aec6c82f37a",
}
EDITIONS = (FORMAT_1, FORMAT_2)


def require_released_methods(study: Study) -> None:
    """Those chapters would pass over a method that they do not know, and print it as used."""
    overrides = [one.severity for one in study.units.overrides.values()]
    counts = [dict(study.frequency), *(one.frequency for one in study.units.overrides.values())]
    sources = [one for one in (study.data, study.external) if one]
    asked = {
        "severity.method: weighed": study.severity.weighs
        or any(one.get("method") == "weighed" for one in overrides),
        "severity.cap": study.severity.cap or any(one.get("cap") for one in overrides),
        "frequency.trend: auto": any(c.get("trend") == "auto" or c.get("exposure") for c in counts),
        "frequency.year_variance: auto": any(c.get("year_variance") == "auto" for c in counts),
        "external.own_size": study.external and study.external.own_size,
        "steps in a threshold": any(len(one.steps) > 1 for one in sources),
        "indexed_threshold: own": any(
            (one.price_index or study.data.price_index)
            and one.steps[0].amount
            and (one.indexed_threshold == "own" or isinstance(one.threshold, list))
            for one in sources
        ),
    }
    if unknown := [method for method, is_asked in asked.items() if is_asked]:
        raise InputError(
            "These notebooks are of an earlier standard version, which cannot follow what this "
            f"study asks for: {listing(unknown)}. To keep them, set format: 1 and leave those out. "
            + HOW_TO_UPGRADE
        )
