# Flux pulls manifests from a cluster with a public issuer (here EKS).
storage:
  rootDirectory: /var/lib/claimgate/registry
http:
  address: 0.0.0.0
  # Where callers reach the proxy that ends TLS. Clients send their token to this URL.
  externalUrl: https://registry.example.com
  auth:
    bearer:
      oidc:
        - issuer: https://oidc.eks.eu-west-1.amazonaws.com/id/EXAMPLE
          audiences: [registry.example.com]
          publicOnly: true
          # Whoever may ask the cluster for a token also chooses its life.
          maxTokenLifetime: 2h
          claimMapping:
            username: "'prod:' + claims.sub"
  accessControl:
    repositories:
      "manifests/**":
        policies:
          - users: ["prod:system:serviceaccount:flux-system:registry-reader"]
            actions: [read]
          - users: ["prod:system:serviceaccount:ci:publisher"]
            actions: [read, create, update]
