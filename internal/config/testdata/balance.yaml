# The settings for served load and sessions that came after version1.yaml.
pools:
  app:
    backends: [10.0.0.6:80, 10.0.0.7:80]
    max_imbalance: 1.05
