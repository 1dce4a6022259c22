apiVersion: v1
kind: Service
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.labels" . | nindent 4 }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "claimgate.labels" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
