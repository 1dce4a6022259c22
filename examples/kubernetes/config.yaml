# claimgate inside the cluster whose pods it serves. Each namespace gets its own tree.
storage:
  rootDirectory: /var/lib/claimgate/registry
http:
  address: 0.0.0.0
  # Where callers reach the proxy that ends TLS. Clients send their token to this URL.
  externalUrl: https://registry.example.com
  auth:
    bearer:
      oidc:
        - name: cluster
          # kubectl get --raw /.well-known/openid-configuration shows yours.
          issuer: https://kubernetes.default.svc.cluster.local
          # Never the API server's audience: those tokens also open the cluster.
          audiences: [registry.example.com]
          # The API server shows its keys only to service accounts, and its
          # discovery document often names a node's address.
          jwksUrl: https://kubernetes.default.svc/openid/v1/jwks
          certificateAuthorityFile: /var/run/secrets/kubernetes.io/serviceaccount/ca.crt
          tokenFile: /var/run/secrets/kubernetes.io/serviceaccount/token
          # Whoever may ask the cluster for a token also chooses its life.
          maxTokenLifetime: 2h
          claimMapping:
            variables:
              - name: team
                expression: claims['kubernetes.io'].namespace
              - name: account
                expression: claims['kubernetes.io'].serviceaccount.name
            username: "'k8s:' + vars.team + ':' + vars.account"
            groups: "vars.account == 'builder' ? ['builders'] : []"
  accessControl:
    metrics:
      users: [k8s:monitoring:prometheus]
    repositories:
      "base/**":
        defaultPolicy: [read]
        policies:
          - users: [k8s:platform:builder]
            actions: [create, update]
      # A namespace's builder publishes what Flux deploys there.
      "manifests/**":
        policies:
          - users: [k8s:flux-system:registry-reader]
            actions: [read]
      "manifests/${vars.team}/**":
        defaultPolicy: [read]
        policies:
          - groups: [builders]
            actions: [create, update]
      "teams/${vars.team}/**":
        defaultPolicy: [read]
        policies:
          - groups: [builders]
            actions: [create, update]
log:
  audit: stdout
