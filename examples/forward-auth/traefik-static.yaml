# Traefik's static configuration. Add TLS to the entry point.
global:
  checkNewVersion: false
  sendAnonymousUsage: false
entryPoints:
  registry:
    address: 127.0.0.1:8443
    transport:
      respondingTimeouts:
        # It covers the whole body, so the default of 60s cuts large uploads.
        readTimeout: 12h
providers:
  file:
    filename: /etc/traefik/traefik.yaml
