# Alert rules for cordon. List this file under `rule_files` in prometheus.yml.
groups:
  - name: cordon
    rules:
      - alert: CordonDown
        # Change this if your scrape job has another name.
        expr: up{job="cordon"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          action: Run `systemctl status cordon`. If it is running, check the scraper's key against `[metrics]`.

      - alert: CordonStoreDown
        expr: cordon_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use its store, and refuses jobs."
          action: The daemon's log has the cause. Check Redis, or the free space in the state folder.

      - alert: CordonStoreUnfit
        expr: cordon_store_condition{condition!="may_evict"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The Redis of {{ $labels.instance }} is in the condition {{ $labels.condition }}."
          action: "`GET /readyz` gives the remedy. Redis needs free memory, `noeviction`, and no cluster mode."

      - alert: CordonBreakerOpen
        # An open breaker is half-open now and then, to try a job.
        expr: cordon_breaker_state > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} holds back {{ $labels.runtime }} jobs after repeated sandbox faults."
          action: Find `sandbox fault` in the log, and run `cordon doctor`. The breaker closes once jobs succeed.

      - alert: CordonSandboxFaults
        expr: increase(cordon_sandbox_faults_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The sandbox of {{ $labels.instance }} has failed a {{ $labels.runtime }} job."
          action: Find `sandbox fault` in the log, and run `cordon doctor`. The fault is not in the caller's code.

      - alert: CordonQueueSlow
        expr: histogram_quantile(0.9, sum without (runtime) (rate(cordon_queue_seconds_bucket[5m]))) > 4
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of the jobs on {{ $labels.instance }} wait more than 4 s."
          action: Add cores or a node. If the host is idle, raise `queue.running` or the tenant's `quota.concurrent`.

      - alert: CordonSessionMemoryFull
        expr: cordon_session_memory_bytes / cordon_session_memory_limit_bytes > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Sessions on {{ $labels.instance }} hold over 90% of the memory that they may."
          action: Raise `sessions.memory_mb`, shorten `sessions.idle`, or add a node.

      - alert: CordonTemplateUnused
        expr: cordon_template_unused == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Some {{ $labels.runtime }} jobs on {{ $labels.instance }} cannot start warm."
          action: As an admin, read the cause under `unused_templates` in `GET /v1/status`.

      - alert: CordonReloadRefused
        expr: cordon_config_reload_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused a reload, and runs on its earlier files."
          action: Run `cordon config check`, mend the files, and reload. Until then a restart may fail.

      - alert: CordonCertificateExpiring
        expr: cordon_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The TLS certificate of {{ $labels.instance }} expires within 14 days, or has expired."
          action: Renew `tls.cert`, then run `systemctl reload cordon`.

      - alert: CordonSpansDropped
        expr: rate(cordon_spans_dropped_total[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} loses spans."
          action: The log says why the collector refuses them. If it is only slow, lower `tracing.sample_ratio`.
