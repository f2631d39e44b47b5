# Traefik's static configuration. Run `traefik` in this folder, and tenantrpc with --trusted-proxies 127.0.0.1.

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  web:
    address: 127.0.0.1:8000
    http:
      # Some frameworks read X_Key_Role as X-Key-Role.
      aliasHeadersStrategy: delete

providers:
  file:
    filename: routes.yaml
