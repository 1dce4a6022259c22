claims:
  iss: https://oidc.eks.eu-west-1.amazonaws.com/id/EXAMPLE
  aud: [registry.example.com]
  sub: system:serviceaccount:flux-system:registry-reader
cases:
  - name: Flux pulls manifests
    request: {repository: manifests/shop, action: read}
    expect: allowed
  - name: and changes nothing
    request: {repository: manifests/shop, action: update, reference: latest}
    expect: denied
  - name: the publisher pushes
    claims: {sub: "system:serviceaccount:ci:publisher"}
    request: {repository: manifests/shop, action: create, reference: 1.0.0}
    expect: allowed
  - name: other accounts see nothing
    claims: {sub: "system:serviceaccount:default:default"}
    request: {repository: manifests/shop, action: read}
    expect: denied
