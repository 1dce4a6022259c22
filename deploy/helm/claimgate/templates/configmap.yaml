{{- $plan := include "claimgate.plan" . | fromJson -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.labels" . | nindent 4 }}
data:
  {{- dict "config.yaml" (include "claimgate.config" .) "chart.yaml" (toYaml $plan.settings) | toYaml | nindent 2 }}
