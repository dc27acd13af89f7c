apiVersion: apps/v1
kind: Deployment
metadata:
  name: registry
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: registry }
  template:
    metadata:
      labels: { app.kubernetes.io/name: registry }
    spec:
      containers:
        - name: gatepass
          args: [serve, registry]
          env:
            - { name: GATEPASS_REGISTRY__LISTEN, value: "0.0.0.0:7401" }
          ports:
            - { name: grpc, containerPort: 7401 }
      volumes:
        - name: config
          secret: { secretName: registry, defaultMode: 288 } # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: registry
spec:
  # Callers resolve every replica, and judge its health themselves.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: registry }
  ports:
    - { name: grpc, port: 7401, targetPort: grpc }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: registry
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: registry }
