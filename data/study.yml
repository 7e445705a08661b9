# A synthetic bank: every loss and index value was drawn by `oprisk example`.
# Weekly counts are negative binomial, and amounts a mixture of two lognormals.
format: 2
approach: top_down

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

frequency:
  period: week

capital:
  level: 0.999
  appetite_level: 0.95

simulation:
  years: 1000000
  seed: 1
