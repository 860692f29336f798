# The settings for backends that came after version1.yaml.
pools:
  app:
    backends:
      - 10.0.0.6:80
    health:
      max_ejected: 0.25
