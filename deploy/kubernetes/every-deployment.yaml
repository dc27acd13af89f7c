# What the five Deployments share.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: every
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels: { app.kubernetes.io/part-of: gatepass }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The pause before SIGTERM, and then up to 125 seconds of draining.
      terminationGracePeriodSeconds: 140
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/part-of: gatepass }
          matchLabelKeys: [app.kubernetes.io/name]
      containers:
        - name: gatepass
          image: gatepass
          env:
            - { name: GATEPASS_SERVICES__REGISTRY, value: '["registry:7401"]' }
            - { name: GATEPASS_SERVICES__TRANSACTIONS, value: '["transactions:7402"]' }
            - { name: GATEPASS_SERVICES__ISSUER, value: '["issuer:7403"]' }
            - { name: GATEPASS_TELEMETRY__LISTEN, value: "0.0.0.0:9400" }
            - { name: GATEPASS_LOG__FORMAT, value: json }
          ports:
            - { name: telemetry, containerPort: 9400 }
          volumeMounts:
            # A whole folder, not a subPath, so that renewed certificates arrive and are reloaded.
            - { name: config, mountPath: /etc/gatepass, readOnly: true }
          # The port opens once the schema is up to date.
          startupProbe:
            httpGet: { path: /healthz, port: telemetry }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: telemetry }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: telemetry }
            periodSeconds: 5
            timeoutSeconds: 4
          lifecycle:
            # SIGTERM closes the listener at once, so load balancers must hear first.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
