# The audience is the action's token-server input, byte for byte.
exchange:
  audiences: [https://sts.example.com]
  github:
    clientId: Iv23exampleexample00
    privateKeyFile: /etc/claimgate/secrets/app.key
  oxide:
    silos:
      - url: https://silo.example.com
        tokenFile: /etc/claimgate/secrets/silo-token
  rules:
    - name: widget updates the site
      expression: >-
        claims.repository == 'acme/widget' && request.service == 'github' &&
        request.repository == 'acme/site' && request.permission == 'contents:write'
    - name: each repository writes to itself
      expression: request.repository == claims.repository && request.permission == 'contents:write'
    - name: deployers get an hour on the silo
      expression: >-
        request.silo == 'https://silo.example.com' && request.duration <= 3600 &&
        claims.repository in ['acme/widget', 'acme/site']
log:
  audit: stdout
http:
  address: 0.0.0.0
  auth:
    bearer:
      oidc:
        - issuer: https://token.actions.githubusercontent.com
          audiences: [https://sts.example.com]
          claims:
            repository_owner_id: ["1001"]
