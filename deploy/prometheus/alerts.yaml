# Replicas of one fleet are taken to share a "job" label.
groups:
  - name: kwise
    rules:
      - alert: KwiseBreach
        expr: increase(kwise_windows_total{verdict="breach"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A backend of pool {{ $labels.pool }} on {{ $labels.instance }} passed its load limit.
          description: The seed is a rare one, or keys were chosen against it. Run "kwise reseed".

      # Scrapes straddle each reseed, so a short disagreement is normal. Leave
      # out the pools that use reseed.candidates or reseed.on_breach.
      - alert: KwiseSeedDisagreement
        expr: count by (job, pool) (count by (job, pool, fingerprint) (kwise_seed_info)) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Replicas route pool {{ $labels.pool }} with {{ $value }} different seeds.
          description: Compare their secrets, schedules and clocks. "kwise stats" with every admin address names the odd one.

      # Without probes, a dead backend is let back in and ejected again every
      # few seconds. The range bridges the gaps.
      - alert: KwiseBackendDown
        expr: max without (state) (max_over_time(kwise_backend_state{state=~"down|ejected"}[2m])) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Backend {{ $labels.backend }} of pool {{ $labels.pool }} is down, as seen from {{ $labels.instance }}.
          description: Its keys go to the other backends until it recovers.

      - alert: KwisePoolDown
        expr: >-
          kwise_pool_backends unless
          sum without (backend, state) (kwise_backend_state{state=~"up|slow_start"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} on {{ $labels.instance }} has no backend in service.
          description: Every backend is down or draining, or discovery has found none.

      - alert: KwiseReloadFailed
        expr: kwise_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new config."
          description: The previous one is still in force, but a restart may fail. The log gives the line and the cause.

      - alert: KwiseDiscoveryFailing
        expr: kwise_discovery_last_lookup_successful == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: DNS lookups for pool {{ $labels.pool }} on {{ $labels.instance }} fail or come back empty.
          description: The last good set of backends is still in use.
