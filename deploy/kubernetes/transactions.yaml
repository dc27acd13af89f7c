apiVersion: apps/v1
kind: Deployment
metadata:
  name: transactions
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: transactions }
  template:
    metadata:
      labels: { app.kubernetes.io/name: transactions }
    spec:
      containers:
        - name: gatepass
          args: [serve, transactions]
          env:
            - { name: GATEPASS_TRANSACTIONS__LISTEN, value: "0.0.0.0:7402" }
          ports:
            - { name: grpc, containerPort: 7402 }
      volumes:
        - name: config
          secret: { secretName: transactions, defaultMode: 288 } # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: transactions
spec:
  # Callers resolve every replica, and judge its health themselves.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: transactions }
  ports:
    - { name: grpc, port: 7402, targetPort: grpc }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: transactions
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: transactions }
