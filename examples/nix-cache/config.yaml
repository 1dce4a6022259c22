# Anyone reads the cache, and only main writes to it. ncps runs behind it with allow-put-verb.
cache:
  backend:
    url: http://127.0.0.1:8501
  allowPut: true
http:
  address: 0.0.0.0
  auth:
    bearer:
      oidc:
        - issuer: https://token.actions.githubusercontent.com
          audiences: [cache.example.com]
          claims:
            repository_owner_id: ["1001"]
          claimMapping:
            username: "'github:' + claims.repository"
            groups: "claims.ref == 'refs/heads/main' && claims.event_name == 'push' ? ['release'] : []"
  accessControl:
    repositories:
      "cache":
        defaultPolicy: [read]
        policies:
          - groups: [release]
            actions: [create]
