# The memory budget.
limits:
  memory: 256MiB
pools:
  web:
    backends: [127.0.0.1:9001]
