# Prometheus alert rules for a standing fleet that is scraped as the job "fleetlqr".
groups:
  - name: fleetlqr
    rules:
      - alert: FleetServerDown
        expr: up{job="fleetlqr"} == 0
        for: 2m
        annotations:
          summary: The server does not answer. Its plants go on learning alone.
      - alert: FleetNotSaved
        expr: fleetlqr_last_save_age_seconds > 1800
        annotations:
          summary: The journal has not been written for half an hour. Is it locked?
      - alert: FleetNotPooling
        expr: fleetlqr_last_pooling_age_seconds > 86400 and fleetlqr_connected_members > 0
        for: 1h
        annotations:
          summary: Plants are connected, but none has reported for a day.
      - alert: FleetCertificateExpiring
        expr: >-
          fleetlqr_certificate_expiry_seconds < 30 * 86400
          or fleetlqr_attention_members{reason="expiring"} > 0
        annotations:
          summary: A certificate expires soon. Run fleetlqr certs DIR --renew.
      - alert: FleetStopNotObeyed
        expr: fleetlqr_attention_members{reason="not_obeying"} > 0
        for: 1m
        annotations:
          summary: A connected plant has not confirmed its mode. See fleetlqr status.
      - alert: FleetMembersSuspected
        expr: fleetlqr_suspects > 0
        for: 10m
        annotations:
          summary: Some members send reports that cannot be true.
      - alert: FleetFallingBack
        expr: increase(fleetlqr_fallbacks_total[1h]) > fleetlqr_members
        for: 1h
        annotations:
          summary: Plants keep returning to their baselines.
