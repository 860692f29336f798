# promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a breach fires and clears, and hot keys do not fire
    interval: 1m
    input_series:
      - {series: 'kwise_windows_total{instance="a",pool="web",verdict="breach"}', values: 0x9 1x30}
      - {series: 'kwise_windows_total{instance="a",pool="web",verdict="hot_keys"}', values: 0+1x40}
    alert_rule_test:
      - {alertname: KwiseBreach, eval_time: 9m}
      - alertname: KwiseBreach
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web, verdict: breach}
            exp_annotations:
              summary: A backend of pool web on a passed its load limit.
              description: The seed is a rare one, or keys were chosen against it. Run "kwise reseed".
      - {alertname: KwiseBreach, eval_time: 30m}

  - name: a lasting disagreement fires, but not a reseed seen late or another fleet
    interval: 1m
    input_series:
      - {series: 'kwise_seed_info{job="k",instance="a",pool="web",fingerprint="01"}', values: 1x20}
      - {series: 'kwise_seed_info{job="k",instance="b",pool="web",fingerprint="02"}', values: 1x20}
      - {series: 'kwise_seed_info{job="k",instance="a",pool="api",fingerprint="03"}', values: 1x9 stale}
      - {series: 'kwise_seed_info{job="k",instance="a",pool="api",fingerprint="04"}', values: _x10 1x10}
      - {series: 'kwise_seed_info{job="k",instance="b",pool="api",fingerprint="03"}', values: 1x11 stale}
      - {series: 'kwise_seed_info{job="k",instance="b",pool="api",fingerprint="04"}', values: _x12 1x8}
      - {series: 'kwise_seed_info{job="other",instance="c",pool="api",fingerprint="05"}', values: 1x20}
    alert_rule_test:
      - {alertname: KwiseSeedDisagreement, eval_time: 9m}
      - alertname: KwiseSeedDisagreement
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: k, pool: web}
            exp_annotations:
              summary: Replicas route pool web with 2 different seeds.
              description: Compare their secrets, schedules and clocks. "kwise stats" with every admin address names the odd one.

  - name: a backend that keeps being ejected fires, but not one ejection or a drain
    interval: 1m
    input_series:
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="dead",state="ejected"}', values: 1 0 1 0 1 0 1 0}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="dead",state="down"}', values: 0x7}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="blip",state="ejected"}', values: 1 0x6}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="idle",state="draining"}', values: 1x7}
    alert_rule_test:
      - {alertname: KwiseBackendDown, eval_time: 4m}
      - alertname: KwiseBackendDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web, backend: dead}
            exp_annotations:
              summary: Backend dead of pool web is down, as seen from a.
              description: Its keys go to the other backends until it recovers.

  - name: a pool that is all down or empty fires, but not one with a backend left
    interval: 1m
    input_series:
      - {series: 'kwise_pool_backends{instance="a",pool="web"}', values: 1x3}
      - {series: 'kwise_backend_state{instance="a",pool="web",backend="x",state="up"}', values: 0x3}
      - {series: 'kwise_pool_backends{instance="a",pool="empty"}', values: 0x3}
      - {series: 'kwise_pool_backends{instance="a",pool="api"}', values: 2x3}
      - {series: 'kwise_backend_state{instance="a",pool="api",backend="x",state="up"}', values: 0x3}
      - {series: 'kwise_backend_state{instance="a",pool="api",backend="y",state="slow_start"}', values: 1x3}
    alert_rule_test:
      - alertname: KwisePoolDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: web}
            exp_annotations:
              summary: Pool web on a has no backend in service.
              description: Every backend is down or draining, or discovery has found none.
          - exp_labels: {severity: critical, instance: a, pool: empty}
            exp_annotations:
              summary: Pool empty on a has no backend in service.
              description: Every backend is down or draining, or discovery has found none.

  - name: a failed reload fires until a good one
    interval: 1m
    input_series:
      - {series: 'kwise_config_last_reload_successful{instance="a"}', values: 1 0x7 1x3}
    alert_rule_test:
      - alertname: KwiseReloadFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a refused its new config.
              description: The previous one is still in force, but a restart may fail. The log gives the line and the cause.
      - {alertname: KwiseReloadFailed, eval_time: 10m}

  - name: lookups that keep failing fire, but not a single failure
    interval: 1m
    input_series:
      - {series: 'kwise_discovery_last_lookup_successful{instance="a",pool="web"}', values: 0x11}
      - {series: 'kwise_discovery_last_lookup_successful{instance="a",pool="api"}', values: 1x10 0}
    alert_rule_test:
      - alertname: KwiseDiscoveryFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, pool: web}
            exp_annotations:
              summary: DNS lookups for pool web on a fail or come back empty.
              description: The last good set of backends is still in use.
