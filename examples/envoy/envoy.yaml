# Puts tenantrpc's keys and limits in front of a service written in anything.
# Run `envoy -c envoy.yaml`, and tenantrpc with --trusted-proxies 127.0.0.1.

static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 8000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: service
                # Adds the client's true address to X-Forwarded-For.
                use_remote_address: true
                # Some frameworks read X_Key_Role as X-Key-Role.
                common_http_protocol_options: { headers_with_underscores_action: DROP_HEADER }
                route_config:
                  virtual_hosts:
                    - name: service
                      domains: ["*"]
                      # The service has no use for the key itself. tenantrpc has Envoy remove
                      # Authorization too, unless that holds the service's own token.
                      request_headers_to_remove: [x-api-key, x-agent-key]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: service }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: { code: ServiceUnavailable }
                      allowed_headers:
                        patterns:
                          - exact: x-api-key
                          - exact: x-agent-key
                          - exact: x-organization-id
                          - exact: x-forwarded-for
                      http_service:
                        server_uri: { uri: "http://127.0.0.1:8080", cluster: tenantrpc, timeout: 10s }
                        # Envoy appends the client's path and query, and tenantrpc ignores all after `uri=`.
                        # To demand a scope, write ?cost=1&scope=invoices:read&uri=
                        path_prefix: /auth/verify?cost=1&uri=
                        authorization_response:
                          # These replace whatever the client sent, even with an empty value.
                          allowed_upstream_headers:
                            patterns:
                              - exact: x-organization-id
                              - exact: x-key-id
                              - exact: x-owner-id
                              - exact: x-persona-id
                              - exact: x-key-role
                              - exact: x-key-scopes
                              - exact: x-key-environment
                              - exact: x-token-subject
                          allowed_client_headers_on_success:
                            patterns:
                              - prefix: x-ratelimit-
                              - exact: x-key-expires-at
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: tenantrpc
      load_assignment:
        cluster_name: tenantrpc
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8080 }
    - name: service
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 9000 }
