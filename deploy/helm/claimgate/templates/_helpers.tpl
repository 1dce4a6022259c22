{{- define "claimgate.name" -}}
{{ contains "claimgate" .Release.Name | ternary .Release.Name (printf "%s-claimgate" .Release.Name) | trunc 63 | trimSuffix "-" }}
{{- end }}

{{- define "claimgate.labels" -}}
app.kubernetes.io/name: claimgate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* The user's configuration, as YAML. */}}
{{- define "claimgate.config" -}}
{{- if .Values.configFile -}}
  {{- if contains "\x00" .Values.configFile }}{{ fail "configFile looks like UTF-16, which a ConfigMap cannot hold; save it as UTF-8" }}{{ end -}}
  {{- $parsed := fromYaml .Values.configFile -}}
  {{- with $parsed.Error }}{{ fail (print "configFile is neither YAML nor JSON: " .) }}{{ end -}}
  {{- .Values.configFile | trimPrefix "\ufeff" | replace "\r\n" "\n" -}}
{{- else -}}
  {{- toYaml .Values.config -}}
{{- end -}}
{{- end }}

{{/*
A section as claimgate reads it, as JSON: keys in lower case, and a key with
nothing under it present and empty. Lists, and maps with keys that the user chose, stay as they are.
*/}}
{{- define "claimgate.fold" -}}
{{- $folded := dict -}}
{{- range $key, $value := . -}}
  {{- $lower := lower $key -}}
  {{- if hasKey $folded $lower -}}
    {{- fail (printf "config has the key %q in two letter cases; write it as values.yaml does, or use configFile" $key) -}}
  {{- end -}}
  {{- if kindIs "invalid" $value -}}
    {{- $value = dict -}}
  {{- else if and (kindIs "map" $value) (not (has $lower (list "repositories" "groups" "claims"))) -}}
    {{- $value = include "claimgate.fold" $value | fromJson -}}
  {{- end -}}
  {{- $_ := set $folded $lower $value -}}
{{- end -}}
{{- toJson $folded -}}
{{- end }}

{{/* Not empty if claimgate reads the value as true. */}}
{{- define "claimgate.true" -}}
{{- if has (toString . | trim | lower) (list "true" "yes" "on" "1") }}true{{ end -}}
{{- end }}
