apiVersion: apps/v1
kind: Deployment
metadata:
  name: fectunnel-example
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: fectunnel-example
  template:
    metadata:
      labels:
        app.kubernetes.io/name: fectunnel-example
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: fectunnel
          image: fectunnel
          imagePullPolicy: IfNotPresent
          restartPolicy: Always # a sidecar: it starts before the application and stops after it
          args:
            - send
            - --listen=127.0.0.1:5000
            - --to=fectunnel-recv:7000 # where your recv listens
            - --deadline=100ms
            - --metrics=:9464
            - --log-format=json
          env:
            # Not a mounted file, which this user could read only if its group could too.
            - name: FECTUNNEL_KEY
              valueFrom:
                secretKeyRef: {name: fectunnel-send-key, key: key}
          ports:
            - {name: metrics, containerPort: 9464, protocol: TCP}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 3
          # Remove this if the pod should stay in its own Services while the tunnel is down.
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            # One thread does the work, so a whole core is all that it can use.
            limits: {cpu: "1", memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      containers:
        # Your application goes here. It sends to 127.0.0.1:5000.
        - name: application
          image: busybox:1.36
          command: [sh, -c, "while sleep 1; do date; done | nc -u 127.0.0.1 5000"]
          resources:
            limits: {cpu: 50m, memory: 16Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
