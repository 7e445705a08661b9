"""The standard chapters of earlier releases, as `oprisk init` copied them."""

from oprisk_lib.errors import InputError
from oprisk_lib.formats import listing
from oprisk_lib.model.study import Study

HOW_TO_UPGRADE = (
    "For today's notebooks, move notebooks/ aside, run `oprisk init STUDY --out ITS-FOLDER`, and "
    "carry over any edits."
)

# The SHA-256 of each one's `chapters.cell_contents` as JSON.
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
