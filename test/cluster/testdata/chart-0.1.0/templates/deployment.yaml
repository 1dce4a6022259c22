{{- $stateful := include "claimgate.stateful" . }}
{{- if and $stateful (gt (int .Values.replicas) 1) }}
{{- fail "more than one replica needs postgresql.secretName for keys and trust policies, and registry.backend instead of storage" }}
{{- end }}
{{- $scheme := .Values.tls.secretName | empty | ternary "HTTP" "HTTPS" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    type: {{ $stateful | empty | ternary "RollingUpdate" "Recreate" }}
  selector:
    matchLabels: {{- include "claimgate.labels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "claimgate.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "claimgate.name" . }}
      automountServiceAccountToken: false
      # Service links are variables named CLAIMGATE_..., which could override the configuration.
      enableServiceLinks: false
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: claimgate
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          args: [serve, /etc/claimgate/config/config.yaml, /etc/claimgate/config/chart.yaml]
          ports:
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /livez, port: http, scheme: {{ $scheme }} }
            initialDelaySeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: {{ $scheme }} }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            # No subPath: the kubelet would not update such a file.
            - {name: config, mountPath: /etc/claimgate/config, readOnly: true}
            - {name: api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
            - {name: state, mountPath: /var/lib/claimgate}
            - {name: tmp, mountPath: /tmp}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /etc/claimgate/tls, readOnly: true}
            {{- end }}
            {{- if .Values.postgresql.secretName }}
            - {name: postgresql, mountPath: /etc/claimgate/postgresql, readOnly: true}
            {{- end }}
            {{- range $i, $name := .Values.secrets }}
            - {name: secret-{{ $i }}, mountPath: "/etc/claimgate/secrets/{{ $name }}", readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ include "claimgate.name" . }}
        # A short-lived token, for reading the cluster's signing keys.
        - name: api-access
          projected:
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 3600}
              - configMap:
                  name: kube-root-ca.crt
                  items: [{key: ca.crt, path: ca.crt}]
        - name: state
          {{- if $stateful }}
          persistentVolumeClaim:
            claimName: {{ include "claimgate.name" . }}
          {{- else }}
          emptyDir: {}
          {{- end }}
        - name: tmp
          emptyDir: {}
        {{- with .Values.tls.secretName }}
        - {name: tls, secret: {secretName: {{ quote . }} } }
        {{- end }}
        {{- with .Values.postgresql.secretName }}
        - {name: postgresql, secret: {secretName: {{ quote . }} } }
        {{- end }}
        {{- range $i, $name := .Values.secrets }}
        - {name: secret-{{ $i }}, secret: {secretName: {{ quote $name }} } }
        {{- end }}
