apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.labels" . | nindent 4 }}
data:
  config.yaml: |
    {{- toYaml .Values.config | nindent 4 }}
  chart.yaml: |
    http:
      address: 0.0.0.0
      port: 8080
      {{- if .Values.tls.secretName }}
      tls:
        cert: /etc/claimgate/tls/tls.crt
        key: /etc/claimgate/tls/tls.key
      {{- end }}
    store:
      {{- if .Values.postgresql.secretName }}
      urlFile: /etc/claimgate/postgresql/{{ .Values.postgresql.key }}
      {{- else }}
      path: /var/lib/claimgate/claimgate.db
      {{- end }}
