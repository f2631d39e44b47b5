# Puts tenantrpc's keys and limits in front of a service written in anything.

http:
  routers:
    service:
      rule: PathPrefix(`/`)
      middlewares: [tenantrpc, drop-key]
      service: service
    # Without a key in another header, Authorization must hold it. Otherwise that is the service's own.
    service-by-bearer:
      rule: PathPrefix(`/`) && !HeaderRegexp(`X-API-Key`, `.`) && !HeaderRegexp(`X-Agent-Key`, `.`)
      middlewares: [tenantrpc, drop-bearer]
      service: service

  middlewares:
    tenantrpc:
      forwardAuth:
        # The cost is the number of calls to spend. Add &scope=invoices:read to demand a scope.
        address: http://127.0.0.1:8080/auth/verify?cost=1
        trustForwardHeader: false
        maxResponseBodySize: 65536
        # These replace whatever the client sent, even with an empty value.
        authResponseHeaders:
          - X-Organization-ID
          - X-Key-ID
          - X-Owner-ID
          - X-Persona-ID
          - X-Key-Role
          - X-Key-Scopes
          - X-Key-Environment
          - X-Token-Subject
          # Traefik cannot add these to the service's reply, so the service gets them to send back.
          - X-RateLimit-Limit
          - X-RateLimit-Remaining
          - X-RateLimit-Reset
          - X-Key-Expires-At
    # The service has no use for the key itself.
    drop-key:
      headers:
        customRequestHeaders: { X-API-Key: "", X-Agent-Key: "" }
    drop-bearer:
      headers:
        customRequestHeaders: { Authorization: "" }

  services:
    service:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
