# claimgate beside an ingress. Set proxy to the one that you run.
forwardAuth:
  proxy: nginx
  protects: registry
http:
  address: 127.0.0.1
  externalUrl: https://registry.example.com
  trustedProxies: [127.0.0.1]
  auth:
    bearer:
      oidc:
        - issuer: https://token.actions.githubusercontent.com
          audiences: [registry.example.com]
          claims:
            repository_owner_id: ["1001"]
          claimMapping:
            username: "'github:' + claims.repository"
            groups: "claims.ref == 'refs/heads/main' && claims.event_name == 'push' ? ['release'] : []"
  accessControl:
    repositories:
      "acme/**":
        defaultPolicy: [read]
        policies:
          - groups: [release]
            actions: [create, update]
