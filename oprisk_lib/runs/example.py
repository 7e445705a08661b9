"""Writing a synthetic bank's study and inputs."""

from pathlib import Path

from oprisk_lib.data.synthetic import (
    END,
    PAPER_BANK,
    SMALL_BANK,
    START,
    generate,
    generate_external,
    synthetic_income,
)
from oprisk_lib.files import write_new_files
from oprisk_lib.runs.folder import check_unsealed

SEED = 1
EXTERNAL_LOSSES = 3000
EXTERNAL_THRESHOLD = 20_000

STUDY = """\
# A synthetic bank: every loss and index value was drawn by `oprisk example{flag}`.
# {truth}
format: 2
approach: top_down

report:
  entity: {entity} (synthetic data)

data:
  file: synthetic-losses.csv
  currency: EUR
  threshold: {threshold:g}  # in the money of each loss's own date
  start: {start}
  end: {end}
  price_index:
    file: synthetic-prices.csv

frequency:
  period: week

capital:
  level: 0.999
  appetite_level: 0.95

simulation:
  years: 1000000
  seed: 1
"""


BOTTOM_UP = """\
# The same synthetic bank, bottom-up. Its external losses, scenarios, scores, policies and income
# are synthetic too.
format: 2
approach: bottom_up

{inputs}
units:
  by: business_line
  groups:
    Retail fraud: [BL3 / ET1, BL3 / ET2]
  fewest_losses: 200
  sparse: pivot  # a unit with fewer gets a scenario from the external losses
  overrides:
    Retail fraud:
      frequency: {{period: month, rule: variance_to_mean}}

external:
  file: synthetic-external.csv
  threshold: {external_threshold}  # with no weight, they are evidence on the tails

scenarios:
  file: synthetic-scenarios.csv

environment:
  adjusts: frequency
  scores: {{Retail fraud: 4, Commercial Banking: 2.5}}  # from 1, the best, to 5

insurance:
  policies:
    - name: Professional indemnity
      per_loss: {{deductible: 1e6, limit: 1e7}}
      per_year: {{limit: 1.5e7}}
      haircut: 0.3

regulatory:
  file: synthetic-income.csv
"""

SCENARIOS = """\
Scenario,Business line,Event type,Use,Frequency,Typical loss,Worst case,Once in,Within
Unauthorised trading,Trading and Sales,Internal Fraud,on top,0.1,500000,4000000,40,
Unauthorised trading,Trading and Sales,Internal Fraud,on top,0.1,500000,10000000,100,
Mis-sold product,Retail Banking,ET4,on top,0.1,300000,5000000,100,
Loss of a data centre,,Business Disruption and System Failures,on top,0.05,1000000,6000000,100,
Largest commercial loss,Commercial Banking,,evidence,,,8000000,100,2.5
"""


def write_example(folder: Path, paper_scale: bool = False) -> Path:
    """Write the studies and their inputs into `folder`, and return the top-down study's path."""
    bank = PAPER_BANK if paper_scale else SMALL_BANK
    losses, prices = generate(bank, SEED)
    truth = "Weekly counts are negative binomial, and amounts a mixture of two lognormals."
    if paper_scale:
        truth = "Its distributions are those that González (2020) fitted."
    study = STUDY.format(
        flag=" --paper-scale" if paper_scale else "",
        truth=truth,
        entity="Paper-Scale Bank" if paper_scale else "Example Bank",
        threshold=bank.threshold,
        start=START,
        end=END,
    )
    texts = {"study.yml": study}
    tables = {"losses": losses, "prices": prices}
    if not paper_scale:
        tables["external"] = generate_external(EXTERNAL_LOSSES, EXTERNAL_THRESHOLD, SEED)
        inputs = study[study.index("report:") : study.index("\nfrequency:")]
        texts |= {
            "bottom-up.yml": BOTTOM_UP.format(inputs=inputs, external_threshold=EXTERNAL_THRESHOLD),
            "synthetic-scenarios.csv": SCENARIOS,
            "synthetic-income.csv": synthetic_income(),
        }
    texts |= {
        f"synthetic-{name}.csv": table.to_csv(index=False, float_format="%.2f", lineterminator="\n")
        for name, table in tables.items()
    }
    check_unsealed(folder)
    write_new_files(folder, texts)
    return folder / "study.yml"
