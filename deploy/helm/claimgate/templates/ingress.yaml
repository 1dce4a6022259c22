{{- if (.Values.ingress).host }}
{{- $plan := include "claimgate.plan" . | fromJson }}
{{- $hosts := list .Values.ingress.host $plan.npmHost | compact | uniq }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.labels" . | nindent 4 }}
  {{- with .Values.ingress.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  tls:
    - hosts: {{ toJson $hosts }}
      {{- with .Values.ingress.tlsSecretName }}
      secretName: {{ quote . }}
      {{- end }}
  rules:
    {{- range $hosts }}
    - host: {{ quote . }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "claimgate.name" $ }}, port: {name: http} }
    {{- end }}
{{- end }}
