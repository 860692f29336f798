# The settings for findings that came after version1.yaml.
pools:
  app:
    backends: [10.0.0.6:80, 10.0.0.7:80]
    stats: {uneven_above: 1.5}
