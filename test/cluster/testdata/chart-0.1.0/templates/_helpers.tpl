{{- define "claimgate.name" -}}
{{ contains "claimgate" .Release.Name | ternary .Release.Name (printf "%s-claimgate" .Release.Name) | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "claimgate.labels" -}}
app.kubernetes.io/name: claimgate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Not empty if a pod keeps anything on disk. */}}
{{- define "claimgate.stateful" -}}
{{- $c := .Values.config -}}
{{- $store := or $c.nuget $c.admin (dig "apiKeys" "enabled" false $c) -}}
{{- if or $c.storage (and $store (not .Values.postgresql.secretName)) }}true{{ end -}}
{{- end }}
