# It needs no role: every service account may read the cluster's signing keys.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.labels" . | nindent 4 }}
automountServiceAccountToken: false
