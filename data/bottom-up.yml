# The same synthetic bank, bottom-up. Its external losses, scenarios, scores, policies and income
# are synthetic too.
format: 2
approach: bottom_up

report:
  entity: Example Bank (synthetic data)

data:
  file: synthetic-losses.csv
  currency: EUR
  threshold: 100  # in the money of each loss's own date
  start: 2011-01-01
  end: 2019-06-30
  price_index:
    file: synthetic-prices.csv

units:
  by: business_line
  groups:
    Retail fraud: [BL3 / ET1, BL3 / ET2]
  fewest_losses: 200
  sparse: pivot  # a unit with fewer gets a scenario from the external losses
  overrides:
    Retail fraud:
      frequency: {period: month, rule: variance_to_mean}

external:
  file: synthetic-external.csv
  threshold: 20000  # with no weight, they are evidence on the tails

scenarios:
  file: synthetic-scenarios.csv

environment:
  adjusts: frequency
  scores: {Retail fraud: 4, Commercial Banking: 2.5}  # from 1, the best, to 5

insurance:
  policies:
    - name: Professional indemnity
      per_loss: {deductible: 1e6, limit: 1e7}
      per_year: {limit: 1.5e7}
      haircut: 0.3

regulatory:
  file: synthetic-income.csv
