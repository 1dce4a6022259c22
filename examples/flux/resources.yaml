# Flux 2.10 and later sends the account's token itself, so there is no secret. Older Flux needs cronjob.yaml instead.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: registry-reader
  namespace: flux-system
  annotations:
    # The token's audience is the registry's host, unless credential.auth.fluxcd.io/audiences names another.
    credential.auth.fluxcd.io/provider: kubernetes
    credential.auth.fluxcd.io/type: jwt
---
apiVersion: source.toolkit.fluxcd.io/v1
kind: OCIRepository
metadata: {name: shop, namespace: flux-system}
spec:
  interval: 5m
  url: oci://registry.example.com/manifests/shop
  ref: {semver: "*"}
  serviceAccountName: registry-reader
