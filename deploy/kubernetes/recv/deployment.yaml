apiVersion: apps/v1
kind: Deployment
metadata:
  name: fectunnel-recv
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      app.kubernetes.io/name: fectunnel-recv
  template:
    metadata:
      labels:
        app.kubernetes.io/name: fectunnel-recv
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: fectunnel-recv
      containers:
        - name: fectunnel
          image: fectunnel
          imagePullPolicy: IfNotPresent
          args:
            - recv
            - --listen=:7000
            - --to=target:5000 # your application's Service
            - --metrics=:9464
            - --log-format=json
          env:
            # Not a mounted file, which this user could read only if its group could too.
            - name: FECTUNNEL_KEY
              valueFrom:
                secretKeyRef: {name: fectunnel-recv-key, key: key}
          ports:
            - {name: tunnel, containerPort: 7000, protocol: UDP}
            - {name: metrics, containerPort: 9464, protocol: TCP}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # Go on serving until the Service has stopped sending here.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            # One thread does the work, so a whole core is all that it can use.
            limits: {cpu: "1", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
