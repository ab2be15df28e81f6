# Prometheus alert rules. Each `help` is a place in Coatcheck's package.
groups:
  - name: coatcheck
    rules:
      - alert: CoatcheckDown
        expr: up{job="coatcheck"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The gateway at {{ $labels.instance }} does not answer."
          help: docs/operations.md#metrics
      - alert: CoatcheckStoreUnavailable
        expr: sum by (job) (rate(coatcheck_requests_total{code="store_unavailable"}[2m])) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: The session store does not answer, so signed-in users get 503.
          help: docs/troubleshooting.md#store_unavailable
      - alert: CoatcheckProviderFailing
        expr: sum by (job, code) (rate(coatcheck_requests_total{code=~"provider_unavailable|token_unavailable"}[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The identity provider gives no tokens ({{ $labels.code }})."
          help: docs/troubleshooting.md#provider_unavailable
      - alert: CoatcheckUpstreamFailing
        expr: >-
          sum by (job, route) (rate(coatcheck_requests_total{code=~"upstream_unavailable|upstream_timeout"}[5m]))
          / sum by (job, route) (rate(coatcheck_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the calls on {{ $labels.route }} get no answer from the server behind it."
          help: docs/troubleshooting.md#upstream_unavailable
      # A series begins with its first error, which increase() alone would miss.
      - alert: CoatcheckInternalErrors
        expr: >-
          sum by (job) (increase(coatcheck_requests_total{code="internal_error"}[10m]) > 0
          or (coatcheck_requests_total{code="internal_error"}
          unless coatcheck_requests_total{code="internal_error"} offset 10m))
        labels: { severity: warning }
        annotations:
          summary: The gateway or a hook threw an error. The log has the stack.
          help: docs/troubleshooting.md#internal_error
      - alert: CoatcheckSignInsFailing
        expr: >-
          sum by (job) (increase(coatcheck_events_total{event="sign_in_refused"}[15m])) > 10
          and sum by (job) (rate(coatcheck_events_total{event="sign_in_refused"}[15m]))
          / sum by (job) (rate(coatcheck_events_total{event=~"sign_in|sign_in_refused"}[15m])) > 0.25
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over a quarter of the sign-ins fail.
          help: docs/troubleshooting.md#sign_in_failed
      - alert: CoatcheckRefreshesFailing
        expr: >-
          sum by (job) (increase(coatcheck_events_total{event="refresh_failed"}[15m])) > 10
          and sum by (job) (rate(coatcheck_events_total{event="refresh_failed"}[15m]))
          / sum by (job) (rate(coatcheck_events_total{event=~"refresh|refresh_failed"}[15m])) > 0.25
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over a quarter of the token refreshes fail, so users may be signed out early.
          help: docs/troubleshooting.md#users-are-signed-out-too-early
      - alert: CoatcheckOverloaded
        expr: nodejs_eventloop_lag_p99_seconds > 0.25 and on (job, instance) coatcheck_open_requests
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Requests at {{ $labels.instance }} wait for the processor. Add workers or machines."
          help: docs/sessions.md#workers-and-shutdown
