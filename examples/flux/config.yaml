# Flux pulls manifests from a cluster with a public issuer (here EKS).
storage:
  rootDirectory: /var/lib/claimgate/registry
http:
  address: 0.0.0.0
  auth:
    bearer:
      oidc:
        - issuer: https://oidc.eks.eu-west-1.amazonaws.com/id/EXAMPLE
          audiences: [registry.example.com]
          publicOnly: true
          claimMapping:
            username: "'prod:' + claims.sub"
  accessControl:
    repositories:
      "manifests/**":
        policies:
          - users: ["prod:system:serviceaccount:flux-system:registry-reader"]
            actions: [read]
