# The metrics port is left out on purpose: it has no authentication.
apiVersion: v1
kind: Service
metadata:
  name: fectunnel-recv
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  # A connection lives in one replica. This keeps a sender with it when its port changes, and so
  # saves a new handshake, but AWS's cloud provider refuses a Service that has it.
  # sessionAffinity: ClientIP
  selector:
    app.kubernetes.io/name: fectunnel-recv
  ports:
    - {name: tunnel, port: 7000, targetPort: tunnel, protocol: UDP}
