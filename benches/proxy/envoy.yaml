# The least that makes Envoy a Redis proxy. The harness fills in the two ports.
static_resources:
  clusters:
    - name: server
      connect_timeout: 2s
      load_assignment:
        cluster_name: server
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: UPSTREAM_PORT }
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: LISTEN_PORT }
      filter_chains:
        - filters:
            - name: envoy.filters.network.redis_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                stat_prefix: bench
                settings: { op_timeout: 30s }
                prefix_routes:
                  catch_all_route: { cluster: server }
