image:
  # Build it from the Dockerfile, and push it where the cluster can pull it.
  repository: claimgate
  tag: "" # the chart's appVersion
  pullSecrets: []

# More than one needs PostgreSQL for keys and trust policies, and rules out the embedded registry.
replicas: 1

# claimgate's configuration. A change reaches the pods through their ConfigMap and
# applies without a restart. The chart sets http.address, http.port, http.tls and store.
#
# As it stands, the cluster's own service accounts are recognised and may do nothing.
# Add a door, such as storage: {rootDirectory: /var/lib/claimgate/registry}, and a policy.
config:
  http:
    auth:
      bearer:
        oidc:
          - name: cluster
            issuer: https://kubernetes.default.svc.cluster.local
            audiences: [claimgate]
            jwksUrl: https://kubernetes.default.svc/openid/v1/jwks
            certificateAuthorityFile: /var/run/secrets/kubernetes.io/serviceaccount/ca.crt
            tokenFile: /var/run/secrets/kubernetes.io/serviceaccount/token
    accessControl:
      repositories: {}
  log:
    audit: stdout

# Names of Secrets, each mounted at /etc/claimgate/secrets/NAME.
secrets: []

tls:
  # A kubernetes.io/tls Secret. Without one, end TLS at an ingress.
  secretName: ""

postgresql:
  # A Secret that holds the connection URL. Without one, the store is SQLite on the volume.
  secretName: ""
  key: url

# A volume for /var/lib/claimgate, made when the embedded registry or SQLite is in use.
persistence:
  size: 10Gi
  storageClassName: ""

service:
  type: ClusterIP
  port: 8080

resources:
  requests: {cpu: 50m, memory: 128Mi}
  limits: {memory: 512Mi}
