# The metrics port is left out on purpose: it has no authentication.
apiVersion: v1
kind: Service
metadata:
  name: fectunnel-recv
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  # A connection lives in one replica, so a sender whose port changes should stay with it.
  sessionAffinity: ClientIP
  selector:
    app.kubernetes.io/name: fectunnel-recv
  ports:
    - {name: tunnel, port: 7000, targetPort: tunnel, protocol: UDP}
