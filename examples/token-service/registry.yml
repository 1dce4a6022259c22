# For distribution 2.8 and 3.
version: 0.1
http:
  addr: 127.0.0.1:5000
storage:
  filesystem:
    rootdirectory: /var/lib/registry
  delete:
    enabled: true
auth:
  token:
    realm: https://auth.example.com/realm/token
    service: registry.example.com
    issuer: claimgate
    rootcertbundle: /etc/registry/signing.crt
