state_dir: state
watch_config: true
acme:
  accept_terms: true
  directory: https://127.0.0.1:14000/dir
  email: ops@example.com
  ca_file: site.crt
  storage: shared/acme
listen:
  - address: 127.0.0.1:8443
    tls: {acme: [example.com, www.example.com], cert_file: site.crt, key_file: site.key}
pools:
  web:
    backends: [127.0.0.1:9001]
